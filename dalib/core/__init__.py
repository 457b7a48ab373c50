"""What every part of dalib uses: types, errors, options, checked arrays and threads."""
