import { get, poll } from "../api.js";
import { badge, bytes, card, failure, figure, fill, h, hint, table } from "../dom.js";

const LANES = { main: "any job", quick: "small jobs only" };

function workerCells(worker) {
  const id = worker.task?.match(/^[0-9a-f]+/)?.[0];
  return [worker.host, String(worker.pid), LANES[worker.lane], id ? h("a", { href: `#/jobs/${id}` }, worker.task) : badge("idle")];
}

function queueCells(queue) {
  const counts = [queue.unfinished_jobs, queue.waiting_tasks, queue.dispatched_tasks];
  return [queue.owner === "-" ? "this machine" : queue.owner, ...counts.map((count) => figure(count)), bytes(queue.stored_bytes)];
}

export function serverView({ signal }) {
  const body = h("div", { class: "stack" });
  let drawn;
  async function refresh() {
    const { workers, queues } = await get("v1/admin/overview");
    if (drawn === (drawn = JSON.stringify([workers.map(({ pid, task }) => [pid, task]), queues]))) return;
    fill(
      body,
      card("Workers", workers.length ? table(["Host", "Process", "Takes", "Working on"], workers.map(workerCells)) : failure("No worker is running, so jobs wait.")),
      card("Queues", queues.length ? table(["User", "Unfinished jobs", "Waiting tasks", "Running tasks", "Stored"], queues.map(queueCells)) : hint("Nobody has a job.")),
    );
  }
  poll(signal, refresh, (error) => (drawn = fill(body, failure(error.message))));
  return [h("h1", {}, "Server"), body];
}
