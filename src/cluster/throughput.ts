/** Bytes of chunks that clients have stored and read through this node. */
export type Throughput = { uploaded: number; downloaded: number };
