// Stores a file, and proves it with a receipt that needs no server. Start a node first.
import { SkepClient, verifyReceipt } from 'skep';

const skep = new SkepClient({ url: process.env.SKEP_API });
const content = Buffer.from('The boiler was inspected, and found sound.\n');

const reference = await skep.files.put(content);
console.log(`Read back: ${await skep.files.get(reference)}`);

const receipt = await skep.proofs.fileReceipt(reference);
const { acceptedAt } = await verifyReceipt(receipt, { genesis: await skep.genesis(), content });
console.log(`The receipt proves that ${reference} was accepted at ${acceptedAt}.`);
