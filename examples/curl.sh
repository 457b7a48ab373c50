#!/bin/sh
# The service from a shell. It writes a few files into the current folder.
set -eu
url=${ASSIMD_URL:-http://127.0.0.1:8000}
call() { curl --silent --show-error --fail-with-body -H "Authorization: Bearer ${ASSIMD_API_KEY:-}" "$@"; }

# JSON in, and the result in the same call.
call "$url/v1/analyses?wait=60" -H 'Content-Type: application/json' \
    -d '{"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}'
echo

# Files in. With NetCDF members, this would be background=@members.nc and columns lat and lon.
echo '[[1, 2, 3, 4], [2, 1, 4, 3], [3, 3, 2, 5]]' > members.json
printf 'station,x,value,error_std\nwest,0.5,2.4,0.5\neast,3,4.6,0.5\n' > stations.csv
job=$(call "$url/v1/analyses" -F background=@members.json -F observations=@stations.csv \
    -F 'spec={"method": "letkf", "localization": {"radius": 3}}' | sed 's/^{"id":"\([^"]*\)".*/\1/')

# Wait for that job, fetch two forms of its result, and remove it.
call "$url/v1/jobs/$job/result?wait=60&format=npz" -o analysis.npz
call "$url/v1/jobs/$job/result?format=csv" -o feedback.csv
call -X DELETE "$url/v1/jobs/$job"
cat feedback.csv
