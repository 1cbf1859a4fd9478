import { bareMember } from './members.js';

/** What each way of asking says about a node's writes. */
export async function healthOf(node) {
  const [
    readiness,
    { problem },
    {
      json: { checks },
    },
    { body: metrics },
  ] = await Promise.all([
    node.call('/readiness'),
    node.status(),
    node.call('/skep/doctor'),
    node.call('/metrics'),
  ]);
  return {
    readiness: readiness.status,
    problem,
    doctor: checks.find(({ name }) => name === 'Writes').verdict,
    metric: Number(/^skep_ready\S* (\d)/m.exec(metrics.toString())[1]),
  };
}

export const HEALTHY = { readiness: 200, problem: null, doctor: 'ok', metric: 1 };

export const readinessOf = async (node) => (await node.call('/readiness')).status;

/** The message with which a member refuses to start, or "none". */
export const foundingProblem = (flags) =>
  bareMember(flags).then(
    () => 'none',
    ({ message }) => message,
  );
