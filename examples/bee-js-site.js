// Publishes a web site with Swarm's own library. Start a node first.
import { Bee, Duration, Size } from '@ethersphere/bee-js';

const bee = new Bee(process.env.SKEP_API ?? 'http://127.0.0.1:1633');
const batch = await bee.buyStorage(Size.fromMegabytes(100), Duration.fromDays(30));

const page = new File(['<h1>Hello from Skep</h1>'], 'index.html');
const { reference } = await bee.uploadFiles(batch, [page], { indexDocument: 'index.html' });

console.log(`${bee.url}/bzz/${reference}/ serves ${(await bee.downloadFile(reference)).data.toUtf8()}`);
