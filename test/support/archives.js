import { Header } from 'tar/header';

const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 512) * 512);

/** One tar member, written as told, so that a test can make what no packer would. `type` is the header's flag. */
export function member(name, content = '', { type = '0', link = '', mode = 0o644 } = {}) {
  const header = new Header({ path: 'x', type: 'File', size: Buffer.byteLength(content), mode });
  header.encode();
  const { block } = header;
  Buffer.concat([Buffer.from(name)], 100).copy(block, 0);
  Buffer.from(link).copy(block, 157);
  block.write(`        ${type}`, 148);
  block.write(
    `${block
      .reduce((sum, byte) => sum + byte)
      .toString(8)
      .padStart(6, '0')}\0`,
    148,
  );
  return Buffer.concat([block, padded(Buffer.from(content))]);
}

export function paxHeader(key, value, type = 'x') {
  const record = ` ${key}=${value}\n`;
  const length = Buffer.byteLength(record);
  return member('pax', `${length + String(length + String(length).length).length}${record}`, { type });
}

export function tarOf(...members) {
  return Buffer.concat([...members, Buffer.alloc(1024)]);
}

/** A body with the boundary `b`. Each part is its headers and content in Latin-1, a character for each byte. */
export function multipartOf(...parts) {
  return Buffer.from(`${parts.map((part) => `--b\r\n${part}\r\n`).join('')}--b--\r\n`, 'latin1');
}

export function part(filename, content, headers = '') {
  return `Content-Disposition: form-data; name="f"; filename="${filename}"\r\n${headers}\r\n${content}`;
}
