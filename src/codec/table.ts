import { viewOrSame } from '../base/bytes.ts';
import { bytes, type Codec, demand, uint64, uintUpTo } from './codec.ts';
import { list, struct } from './composite.ts';

// Per-chunk data travels as fixed-width rows in one RLP string. A list of lists would cost an
// allocation per cell and a tenth more space.

type Cells = { bytes: Buffer; view: DataView };

export interface Column<T> {
  readonly width: number;
  readonly json: Codec<T>;
  /** `above` is the cell in the row before. */
  get(cells: Cells, offset: number, above?: T): T;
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
    get: (cells, offset, above) => viewOrSame(cells.bytes, offset, width, above),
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
  const json = struct(
    Object.fromEntries(named.map(([name, { json }]) => [name, json])),
  ) as Codec<unknown> as Codec<Row>;
  const width = named.reduce((sum, [, column]) => sum + column.width, 0);
  const blank = Object.fromEntries(named.map(([name]) => [name, null])) as Row;
  // A column at a time, so that each inner loop sees one kind of cell.
  return rowsCodec({ width, json }, rowsMax, {
    write(cells, rows) {
      let start = 0;
      for (const [name, column] of named) {
        for (let index = 0; index < rows.length; index++)
          column.set(cells, start + index * width, (rows[index] as Row)[name]);
        start += column.width;
      }
    },
    read(cells, count) {
      const rows: Row[] = [];
      while (rows.length < count) rows.push({ ...blank });
      let start = 0;
      for (const [name, column] of named) {
        let above: Row[keyof Row & string] | undefined;
        for (let index = 0; index < count; index++) {
          above = column.get(cells, start + index * width, above);
          (rows[index] as Row)[name] = above;
        }
        start += column.width;
      }
      return rows;
    },
  });
}

/** Rows of one column. */
export function packed<T>(column: Column<T>, rowsMax: number): Codec<T[]> {
  return rowsCodec(column, rowsMax, {
    write(cells, values) {
      for (let index = 0; index < values.length; index++)
        column.set(cells, index * column.width, values[index] as T);
    },
    read(cells, count) {
      const values: T[] = [];
      while (values.length < count) values.push(column.get(cells, values.length * column.width));
      return values;
    },
  });
}

function rowsCodec<T>(
  { width, json }: Pick<Column<T>, 'width' | 'json'>,
  rowsMax: number,
  { write, read }: { write(cells: Cells, rows: T[]): void; read(cells: Cells, count: number): T[] },
): Codec<T[]> {
  const { toJson, fromJson } = list(json, rowsMax);
  const tooLong = `must have at most ${rowsMax} rows`;
  return {
    toRlp(values) {
      demand(values.length <= rowsMax, tooLong);
      const cells = cellsOf(Buffer.allocUnsafe(values.length * width));
      write(cells, values);
      return cells.bytes;
    },
    read(reader) {
      const cells = cellsOf(reader.string());
      const count = cells.bytes.length / width;
      demand(Number.isInteger(count), `is truncated: its rows have ${width} bytes each`);
      demand(count <= rowsMax, tooLong);
      return read(cells, count);
    },
    toJson,
    fromJson,
  };
}

function cellsOf(bytes: Buffer): Cells {
  return { bytes, view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length) };
}
