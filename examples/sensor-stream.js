// A sensor with a post-quantum key publishes, and a subscriber verifies who wrote what. Start a node first.
import { generateIdentity, SkepClient } from 'skep';

const url = process.env.SKEP_API;
const operator = new SkepClient({ url });
const identity = generateIdentity('ML_DSA_87');

const streamId = await operator.streams.create(`boiler-${Date.now()}`, { quantumResistant: true });
await operator.streams.grant(streamId, 'publish', identity.userId);

const sensor = new SkepClient({ url, auth: { identity } });
for (const celsius of [61, 64, 70]) await sensor.streams.publish(streamId, { celsius });

for await (const { data, position } of await operator.streams.subscribe(streamId, { from: 0 })) {
  console.log(`Message ${position} says ${data.celsius} °C.`);
  if (position === 2) break;
}
