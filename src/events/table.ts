import { bytes, type Codec, demand, uint64, uintUpTo } from './codec.ts';
import { list, struct } from './composite.ts';

// Per-chunk data travels as fixed-width rows in one RLP string. A list of lists would cost an
// allocation per cell and a tenth more space.

type Cells = { bytes: Buffer; view: DataView };

export interface Column<T> {
  readonly width: number;
  readonly json: Codec<T>;
  get(cells: Cells, offset: number): T;
  set(cells: Cells, offset: number, value: T): void;
}

/** Numbers are big-endian. */
export const columns = {
  hash32: bytesColumn(32),
  uint16: uintColumn(2),
  uint32: uintColumn(4),
  uint48: uintColumn(6),
  uint64: {
    width: 8,
    json: uint64,
    get: ({ view }, offset) => view.getBigUint64(offset),
    set: ({ view }, offset, value) => view.setBigUint64(offset, value),
  } satisfies Column<bigint> as Column<bigint>,
};

export function bytesColumn(width: number): Column<Buffer> {
  return {
    width,
    json: bytes(width),
    get: (cells, offset) => cells.bytes.subarray(offset, offset + width),
    set: (cells, offset, value) => cells.bytes.set(value, offset),
  };
}

function uintColumn(width: number): Column<number> {
  return {
    width,
    json: uintUpTo(256 ** width - 1),
    get: ({ bytes }, offset) => bytes.readUIntBE(offset, width),
    set: ({ bytes }, offset, value) => bytes.writeUIntBE(value, offset, width),
  };
}

/** Rows of several columns. */
export function table<Row extends object>(
  layout: { [Name in keyof Row]: Column<Row[Name]> },
  rowsMax: number,
): Codec<Row[]> {
  const named = Object.entries(layout) as [keyof Row & string, Column<Row[keyof Row & string]>][];
  const json = struct(Object.fromEntries(named.map(([name, { json }]) => [name, json])));
  const row: Column<Row> = {
    width: named.reduce((sum, [, { width }]) => sum + width, 0),
    json: json as Codec<unknown> as Codec<Row>,
    get(cells, start) {
      const value = {} as Row;
      let offset = start;
      for (const [name, column] of named) {
        value[name] = column.get(cells, offset);
        offset += column.width;
      }
      return value;
    },
    set(cells, start, value) {
      let offset = start;
      for (const [name, column] of named) {
        column.set(cells, offset, value[name]);
        offset += column.width;
      }
    },
  };
  return packed(row, rowsMax);
}

/** Rows of one column. */
export function packed<T>(column: Column<T>, rowsMax: number): Codec<T[]> {
  const { toJson, fromJson } = list(column.json, rowsMax);
  const tooLong = `must have at most ${rowsMax} rows`;
  return {
    toRlp(values) {
      demand(values.length <= rowsMax, tooLong);
      const cells = cellsOf(Buffer.allocUnsafe(values.length * column.width));
      for (let index = 0; index < values.length; index++) {
        column.set(cells, index * column.width, values[index] as T);
      }
      return cells.bytes;
    },
    read(reader) {
      const cells = cellsOf(reader.string());
      const count = cells.bytes.length / column.width;
      demand(Number.isInteger(count), `is truncated: its rows have ${column.width} bytes each`);
      demand(count <= rowsMax, tooLong);
      const values: T[] = [];
      for (let index = 0; index < count; index++) values.push(column.get(cells, index * column.width));
      return values;
    },
    toJson,
    fromJson,
  };
}

function cellsOf(bytes: Buffer): Cells {
  return { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length) };
}
