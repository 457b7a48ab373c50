// A program on the generated types. It returns what tests/clients/use_client.py prints.

import createClient from "openapi-fetch";
import type { components, paths } from "./assimd.js";

type Schemas = components["schemas"];

// These are only compiled.
export const preset: Schemas["ExperimentRequest"] = { preset: "harlim-hunt-lorenz96", cycles: 500 };
export const bounded: Schemas["InversionRequest"] = {
  observations: [1],
  prior: { name: "exponential", mean: 1 },
  error_bounds: { lower: -1, upper: 1 },
};
// @ts-expect-error
export const misnamed: Schemas["AnalysisRequest"] = { background: [], observations: [], method: "etfk" };

function has<T, K extends string>(data: T, key: K): asserts data is Extract<T, Record<K, unknown>> {
  if (!data || typeof data !== "object" || !(key in data)) throw new Error(JSON.stringify(data));
}

export async function run(baseUrl: string, key: string) {
  const client = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${key}` } });
  const query = { wait: 100 };

  const body = { background: [[-1], [0], [1]], observations: [1], obs_std: 2 };
  const analysis = (await client.POST("/v1/analyses", { body, params: { query } })).data;
  has(analysis, "diagnostics");

  const options = { method: { name: "denkf" }, inflation: { prior: 4 } } as const;
  const job = (await client.POST("/v1/analyses", { body: { ...body, ...options } })).data;
  has(job, "id");
  const path = { id: job.id };
  const inflated = (await client.GET("/v1/jobs/{id}/result.json", { params: { path, query } })).data;
  has(inflated, "diagnostics");
  const archive = await client.GET("/v1/jobs/{id}/result", {
    params: { path, query: { format: "npz" } },
    parseAs: "arrayBuffer",
  });

  const experiment = await client.POST("/v1/experiments", {
    body: { model: "lorenz96", cycles: 40, seed: 1, filters: [{ method: "enkf" }] },
    params: { query },
  });
  has(experiment.data, "runs");
  const refusal = await client.POST("/v1/analyses", { body: { ...body, obs_std: -1 } });

  return {
    mean: analysis.analysis_mean,
    used: analysis.diagnostics.n_obs_used,
    inflated: "analysis_mean" in inflated && inflated.analysis_mean,
    npz: new TextDecoder().decode(archive.data).includes("analysis.npy"),
    rmse: experiment.data.runs[0].rmse,
    refused: refusal.error?.field,
  };
}
