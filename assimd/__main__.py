from assimd.cli.main import main

main()
