import { hex0x, keccak256 } from '../../base/bytes.ts';

const BLOOM_BYTES = 256;

/** Ethereum's filter of 2,048 bits. Each address and topic sets the three bits that its hash begins with. */
export function logsBloomOf(logs: readonly { address: Buffer; topics: Buffer[] }[]): string {
  const bloom = Buffer.alloc(BLOOM_BYTES);
  for (const { address, topics } of logs) {
    for (const hash of [address, ...topics].map((item) => keccak256(item))) {
      for (const offset of [0, 2, 4]) {
        const bit = hash.readUInt16BE(offset) % (BLOOM_BYTES * 8);
        // Bits count from the end of the filter.
        const byte = BLOOM_BYTES - 1 - (bit >> 3);
        bloom.writeUInt8(bloom.readUInt8(byte) | (1 << (bit & 7)), byte);
      }
    }
  }
  return hex0x(bloom);
}
