import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Findings } from '../../src/audit/findings.ts';
import { TimeCheck } from '../../src/audit/time-check.ts';
import { ServerClock } from '../../src/bus/clock.ts';
import { elapsedTime } from '../../src/bus/elapsed-time.ts';

const HOUR = 3_600_000;
const START = Date.parse('2030-01-01');

const tell = (clock, time) => clock.observe(new Date(time).toISOString());

test('whatever jumps the server makes, the time follows what has really passed', () => {
  const jump = fc.oneof(
    fc.constant(0),
    fc.integer({ min: HOUR / 6, max: 1e11 }),
    fc.integer({ min: -1e11, max: -HOUR / 6 }),
  );
  fc.assert(
    fc.property(fc.array(fc.record({ passes: fc.nat(HOUR), jump }), { maxLength: 50 }), (steps) => {
      let elapsed = 0;
      const clock = new ServerClock(() => elapsed);
      tell(clock, START);
      for (const step of steps) {
        elapsed += step.passes;
        tell(clock, START + elapsed + step.jump);
        expect([clock.now(), clock.jumpMs ?? 0, clock.isCertain]).toEqual([
          START + elapsed,
          step.jump,
          step.jump === 0,
        ]);
      }
    }),
  );
});

test('a step of 30 seconds is followed, and a longer one is not', () => {
  const clock = new ServerClock(() => 0);
  for (const time of [START, START + 30_000, START + 60_001]) tell(clock, time);
  expect([clock.now(), clock.jumpMs]).toEqual([START + 30_000, 30_001]);
});

test('a machine that slept has made no jump', () => {
  const machine = { uptimeMs: 5000, awakeMs: 0 };
  const clock = new ServerClock(
    elapsedTime({ uptimeMs: () => machine.uptimeMs, awakeMs: () => machine.awakeMs }),
  );
  tell(clock, START);
  machine.uptimeMs += 9 * HOUR;
  machine.awakeMs += HOUR;
  expect(clock.now()).toBe(START + 9 * HOUR);
  tell(clock, START + 9 * HOUR);
  expect(clock.jumpMs).toBe(null);
});

/** Each entry is `[log, time, receivedAt, event]`, in hours from the audit. It returns who is blamed. */
function blamed(...entries) {
  const findings = new Findings();
  const check = new TimeCheck(findings, () => START);
  for (const [index, [log, time, receivedAt, type]] of entries.entries())
    check.note({ log, index, time: START + time * HOUR }, START + receivedAt * HOUR, [{ type }]);
  check.conclude();
  return findings.all.map(({ index }) => index);
}

test.each([
  ['the server was behind, and the time has come since', [], ['ledger', -2, -3]],
  ['such an entry ends a batch', [0], ['ledger', -2, -3, 'BatchExpired']],
  ['no clock has shown its time', [0], ['ledger', 1, 0]],
  ['the server showed that time in another log', [], ['ledger', 1, 0], ['node', 1, 1]],
  [
    'the server went back, and the member went on',
    [],
    ['node', -4, -4],
    ['node', -3.9, -9.9],
    ['node', 5, -1],
  ],
  ['others only kept to the false time', [1], ['node', 2, -1], ['ledger', 2, -2], ['ledger', 2, 0]],
  ['the lead grew in small steps', [2], ['ledger', 0.01, 0], ['ledger', 0.015, 0], ['ledger', 0.02, 0]],
])("an entry ahead of the server's clock, where %s, blames %j", (_, expected, ...entries) => {
  expect(blamed(...entries)).toEqual(expected);
});
