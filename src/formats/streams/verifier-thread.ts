import { parentPort } from 'node:worker_threads';
import { asBuffer } from '../../base/bytes.ts';
import { decode } from '../../codec/codec.ts';
import { loadHasher } from '../swarm/hasher.ts';
import { isAuthentic } from './message.ts';
import { verifierJob } from './verifier.ts';

// Loading it also puts the native Keccak in place.
await loadHasher();

parentPort?.on('message', (job: Uint8Array) => {
  const { genesis, messages } = decode(verifierJob, asBuffer(job), 'job');
  parentPort?.postMessage(Uint8Array.from(messages, (message) => Number(isAuthentic(genesis, message))));
});
