"""A program on the generated Python client. Its arguments are the URL and a key; it prints JSON."""

import io
import json
import sys
import zipfile

from assimd_client import AuthenticatedClient, models
from assimd_client.api.catalogue import get_sample
from assimd_client.api.datasets import upload_dataset
from assimd_client.api.jobs import get_plot, get_result, get_result_json, list_jobs, list_plots
from assimd_client.api.submit import submit_analysis, submit_experiment, submit_inversion
from assimd_client.types import File

client = AuthenticatedClient(sys.argv[1], sys.argv[2], raise_on_unexpected_status=True)

smallest = models.AnalysisRequest(background=[[-1], [0], [1]], observations=[1], obs_std=2)
analysis = submit_analysis.sync(client=client, body=smallest, wait=100)
assert isinstance(analysis, models.AnalysisResult)

smallest.method, smallest.inflation = models.DEnKF(), models.Inflation(prior=4)
job = submit_analysis.sync(client=client, body=smallest, idempotency_key="one")
assert isinstance(job, models.Job)
inflated = get_result_json.sync(job.id, client=client, wait=100)
assert isinstance(inflated, models.AnalysisResult)
archive = get_result.sync(job.id, client=client, format_=models.GetResultFormatType0.NPZ)
assert isinstance(archive, File)
plots = list_plots.sync(job.id, client=client)
assert isinstance(plots, list)
image = get_plot.sync(job.id, plots[0], models.GetPlotExtension.PNG, client=client)
assert isinstance(image, File)

sample = get_sample.sync(client=client)
assert isinstance(sample, File)
data = sample.payload.read()
as_bytes = submit_analysis.sync(client=client, body=File(io.BytesIO(data)), wait=100)
form = models.SubmitAnalysisFilesBody(data=File(io.BytesIO(data), "sample.npz"))
as_form = submit_analysis.sync(client=client, body=form, wait=100)
assert isinstance(as_bytes, models.AnalysisResult) and isinstance(as_form, models.AnalysisResult)
dataset = upload_dataset.sync(client=client, body=File(io.BytesIO(data)))
assert isinstance(dataset, models.DatasetView)

twin = models.Twin(
    model=models.Lorenz96(), cycles=40, seed=1, filters=[models.Filter(method=models.EnKF())]
)
experiment = submit_experiment.sync(client=client, body=twin, wait=100)
assert isinstance(experiment, models.ExperimentResult), experiment

inversion = submit_inversion.sync(
    client=client,
    body=models.InversionRequest(
        prior=models.GaussianPrior(variance=1), h=[[1]], observations=[2], obs_std=1
    ),
    wait=100,
)
assert isinstance(inversion, models.InversionResult)

smallest.obs_std = -1
refusal = submit_analysis.sync(client=client, body=smallest)
assert isinstance(refusal, models.Problem)
jobs = list_jobs.sync(client=client, status=models.ListJobsStatusType0.SUCCEEDED)
assert isinstance(jobs, models.JobPage)

found = {
    "mean": analysis.analysis_mean,
    "used": analysis.diagnostics.n_obs_used,
    "inflated": inflated.analysis_mean,
    "npz": "analysis.npy" in zipfile.ZipFile(archive.payload).namelist(),
    "png": image.payload.read()[1:4] == b"PNG",
    "files": as_bytes.analysis_mean == as_form.analysis_mean and "background" in dataset.arrays,
    "rmse": experiment.runs[0]["rmse"],
    "estimate": inversion.estimate,
    "refused": refusal.field,
}
print(json.dumps(found))
