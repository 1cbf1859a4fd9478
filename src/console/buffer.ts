// The formats are written for Node's Buffer. The bundle puts this one in its place.
export { Buffer } from 'buffer';
