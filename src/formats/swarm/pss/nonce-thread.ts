import { parentPort, workerData } from 'node:worker_threads';
import { createKeccak } from 'hash-wasm';
import { loadAddon } from '../../../base/native/addon.ts';
import { type KeccakInto, runTrials, type Trials } from './nonce-trials.ts';

async function wasmKeccak(): Promise<KeccakInto> {
  const keccak = await createKeccak(256);
  return (message, digest) => digest.set(keccak.init().update(message).digest('binary'));
}

const keccak: KeccakInto = workerData === 'native' ? loadAddon().keccak256 : await wasmKeccak();

parentPort?.on('message', (trials: Trials) => parentPort?.postMessage(runTrials(trials, keccak)));
