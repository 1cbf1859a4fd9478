import { type Codec, demand, type Fields, inField, type Json, type Struct, uint } from './codec.ts';
import { DecodeError, type RlpItem, type RlpReader } from './rlp.ts';

type Members = Record<string, unknown>;

export function list<T>(item: Codec<T>, countMax: number): Codec<T[]> {
  const tooLong = `must be a list of at most ${countMax} items`;
  return {
    toRlp(values) {
      demand(values.length <= countMax, tooLong);
      return values.map((value) => item.toRlp(value));
    },
    read(reader) {
      const items = reader.list();
      const values: T[] = [];
      while (!items.done) {
        demand(values.length < countMax, tooLong);
        values.push(inField(`[${values.length}]`, () => item.read(items)));
      }
      return values;
    },
    toJson: (values) => values.map((value) => item.toJson(value)),
    fromJson(json) {
      demand(Array.isArray(json) && json.length <= countMax, tooLong);
      return json.map((value, index) => inField(`[${index}]`, () => item.fromJson(value)));
    },
  };
}

/** In RLP a list of no item or one. */
export function optional<T>(item: Codec<T>): Codec<T | null> {
  const wrapped = list(item, 1);
  return {
    toRlp: (value) => wrapped.toRlp(value === null ? [] : [value]),
    read: (reader) => wrapped.read(reader)[0] ?? null,
    toJson: (value) => (value === null ? null : item.toJson(value)),
    fromJson: (json) => (json === null || json === undefined ? null : item.fromJson(json)),
  };
}

/** In RLP a list of the fields in the order written. */
export function struct<F extends Fields>(fields: F): Codec<Struct<F>> {
  return {
    toRlp: (value) => fieldsToRlp(fields, value),
    read: (reader) => readFields(fields, reader.list(), {}) as Struct<F>,
    toJson: (value) => fieldsToJson(fields, value),
    fromJson: (json) => fieldsFromJson(fields, asObject(json)) as Struct<F>,
  };
}

type Variants = Record<string, readonly [tag: number, fields: Fields]>;
export type Variant<V extends Variants> = {
  [Type in keyof V]: { type: Type } & Struct<V[Type][1]>;
}[keyof V];

/** In RLP a list of the variant's tag and then its fields. A tag is never reused. */
export function union<const V extends Variants>(variants: V): Codec<Variant<V>> {
  const all = Object.entries(variants).map(([type, [tag, fields]]) => ({ type, tag, fields }));
  const byType = new Map<unknown, (typeof all)[number]>(all.map((variant) => [variant.type, variant]));
  const byTag = new Map(all.map((variant) => [variant.tag, variant]));
  if (byTag.size !== all.length) throw new Error('Two variants share a tag');
  const named = (type: unknown): (typeof all)[number] => {
    const variant = byType.get(type);
    if (variant) return variant;
    throw new DecodeError(`must be one of ${[...byType.keys()].join(', ')}`, '.type');
  };
  return {
    toRlp(value) {
      const { tag, fields } = named(value.type);
      return [tag, ...fieldsToRlp(fields, value)];
    },
    read(reader) {
      const items = reader.list();
      const tag = inField('.type', () => uint.read(items));
      const variant = byTag.get(tag);
      if (!variant) throw new DecodeError(`has the unknown tag ${tag}`, '.type');
      return readFields(variant.fields, items, { type: variant.type }) as Variant<V>;
    },
    toJson(value) {
      const { type, fields } = named(value.type);
      return { type, ...fieldsToJson(fields, value) };
    },
    fromJson(json) {
      const { type, ...rest } = asObject(json);
      return { type, ...fieldsFromJson(named(type).fields, rest) } as Variant<V>;
    },
  };
}

function asObject(json: unknown): Members {
  demand(typeof json === 'object' && json !== null && !Array.isArray(json), 'must be an object');
  return json as Members;
}

function eachField<T>(fields: Fields, convert: (codec: Codec<unknown>, name: string) => T): [string, T][] {
  return Object.entries(fields).map(([name, codec]) => [
    name,
    inField(`.${name}`, () => convert(codec, name)),
  ]);
}

function fieldsToRlp(fields: Fields, value: Members): RlpItem[] {
  return eachField(fields, (codec, name) => codec.toRlp(value[name])).map(([, item]) => item);
}

function readFields(fields: Fields, items: RlpReader, into: Members): Members {
  for (const [name, value] of eachField(fields, (codec) => codec.read(items))) into[name] = value;
  items.end();
  return into;
}

function fieldsToJson(fields: Fields, value: Members): Record<string, Json> {
  return Object.fromEntries(eachField(fields, (codec, name) => codec.toJson(value[name])));
}

function fieldsFromJson(fields: Fields, json: Members): Members {
  if (Object.keys(json).some((name) => !Object.hasOwn(fields, name))) {
    throw new DecodeError(`has an unknown member; it takes ${Object.keys(fields).join(', ') || 'none'}`);
  }
  return Object.fromEntries(eachField(fields, (codec, name) => codec.fromJson(json[name])));
}
