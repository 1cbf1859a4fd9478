import fc from 'fast-check';
import { afterAll, beforeEach, expect } from 'vitest';
import { cleanupScope } from '../../harness/cleanup.js';

fc.configureGlobal({ seed: Number(process.env.SKEP_TEST_SEED ?? 1) });

// Vitest's own comparison walks a Buffer byte by byte.
expect.addEqualityTesters([
  (one, other) => (Buffer.isBuffer(one) && Buffer.isBuffer(other) ? one.equals(other) : undefined),
]);

// What a test starts ends with it. What a file starts in `beforeAll` ends with the file.
afterAll(cleanupScope());
beforeEach(cleanupScope);
