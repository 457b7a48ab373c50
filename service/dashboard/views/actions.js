// What the list and a job's own page share.

import { request } from "../api.js";
import { button, guarded, h, utc, words } from "../dom.js";

export const hasEnded = (job) => !["queued", "running"].includes(job.status);
export const titleOf = (job) => job.label || job.preset || (job.series && `Cycle of ${utc(job.cycle_time)}`) || `${words(job.kind)} ${job.id.slice(0, 8)}`;
export const seriesLink = (name, owner) => h("a", { href: `#/series/${encodeURIComponent(name)}/${encodeURIComponent(owner)}` }, name);

export function cancelOrDelete(job, errors, done) {
  const attributes = { "data-job": job.id };
  if (!hasEnded(job)) {
    return button("Cancel", guarded(errors, () => request(`v1/jobs/${job.id}/cancel`, { method: "POST" }).then(done)), attributes);
  }
  const remove = async () => {
    if (confirm(`Delete “${titleOf(job)}” with its files?`)) await request(`v1/jobs/${job.id}`, { method: "DELETE" }).then(done);
  };
  return button("Delete", guarded(errors, remove), attributes);
}
