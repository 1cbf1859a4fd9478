import { beforeAll, expect, test } from 'vitest';
import { node, startNode } from './suites/shared-node.js';
import './suites/buckets.js';
import './suites/signatures.js';
import './suites/bodies.js';
import './suites/objects.js';
import './suites/listings.js';
import './suites/locks.js';
import './suites/multipart.js';
import './suites/lifecycle.js';

beforeAll(startNode);

test('after all of this the audit passes, and the node has logged no fault', async () => {
  expect([(await node.audit()).findings, node.log]).toEqual([
    [],
    expect.not.stringContaining('"level":"error"'),
  ]);
});
