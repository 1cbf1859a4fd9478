import fc from 'fast-check';
import { afterAll, beforeEach } from 'vitest';
import { cleanupScope } from '../../harness/cleanup.js';

fc.configureGlobal({ seed: Number(process.env.SKEP_TEST_SEED ?? 1) });

// What a test starts ends with it. What a file starts in `beforeAll` ends with the file.
afterAll(cleanupScope());
beforeEach(cleanupScope);
