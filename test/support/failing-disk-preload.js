// Loaded into a child process by `failing-process.js`.
import { renameSync, writeFileSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';
import { FailingDisk } from './failing-disk.js';

if (isMainThread && process.env.FAILING_DISK) {
  const { reportFile, ...plan } = JSON.parse(process.env.FAILING_DISK);
  // The process's own children keep a sound disk.
  process.env.FAILING_DISK = '';
  const report = () => {
    writeFileSync(`${reportFile}.new`, JSON.stringify({ operations: disk.operations, failed: disk.failed }));
    renameSync(`${reportFile}.new`, reportFile);
  };
  const disk = new FailingDisk(plan, report);
  const cutPower = () => {
    report();
    disk.cutPower();
  };
  process.on('exit', cutPower);
  process.on('SIGUSR2', () => {
    cutPower();
    process.kill(process.pid, 'SIGKILL');
  });
}
