export { entriesOf, type ReadEntry } from '../events/read-entries.ts';
