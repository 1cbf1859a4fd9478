import { Subject } from 'rxjs';
import { expect, test } from 'vitest';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { sealEnvelope, topicOf } from '../../src/formats/swarm/pss/envelope.ts';
import { PostOffice, TOPICS_PER_KEY_MAX, UNOPENED_MAX } from '../../src/node/content/post-office.ts';
import { seededBytes } from '../support/data.js';

const [key, otherKey] = ['one', 'other'].map((seed) => new SigningKey(seededBytes(32, seed)));
const topic = topicOf('topic');
const envelope = (text) => sealEnvelope({ topic, message: Buffer.from(text) });

function newOffice() {
  const notices = new Subject();
  const office = new PostOffice({
    subject: (name) => name,
    notify: (_subject, body) => notices.next(body),
    notices: () => notices,
  });
  const listen = (listener, wanted = topic) => {
    const heard = [];
    const subscription = office.messages(listener, wanted).subscribe({
      next: (message) => heard.push(String(message)),
      error: ({ reason }) => heard.push(reason),
    });
    return { heard, leave: () => subscription.unsubscribe() };
  };
  return { notices, office, listen };
}

test('a node takes notices only while it has subscribers, and skips those that hold no chunk', async () => {
  const { notices, office, listen } = newOffice();
  const [first, second] = [listen(key), listen(key)];
  first.leave();
  notices.next(Buffer.of(1));
  office.announce(envelope('hello'));
  await expect.poll(() => [first.heard, second.heard]).toEqual([[], ['hello']]);
  second.leave();
  expect(notices.observed).toBe(false);
});

test('a key that has all its topics may join those again, and leaves room for other keys', () => {
  const { listen } = newOffice();
  const held = Array.from({ length: TOPICS_PER_KEY_MAX }, (_, number) => listen(key, topicOf(`${number}`)));
  const heard = [listen(key), listen(key, topicOf('1')), listen(otherKey)].map((each) => each.heard);
  held[0].leave();
  expect([...heard, listen(key).heard]).toEqual([['overloaded'], [], [], []]);
});

test('subscribers hear that they may have missed a message, and can come back', async () => {
  const { notices, office, listen } = newOffice();
  const early = listen(key);
  for (let count = 0; count <= UNOPENED_MAX + 1; count++) notices.next(Buffer.alloc(8));
  const late = listen(key);
  office.announce(envelope('after'));
  await expect.poll(() => [early.heard, late.heard]).toEqual([['overloaded'], ['after']]);
});
