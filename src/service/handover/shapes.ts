/** Checks of parsed messages. zod would add a tenth of a second to the start of every gateway. */

/** Returns `value` without the fields that it does not know, or throws a `ShapeError`. */
export type Shape<Value> = (value: unknown, place: string) => Value;
export type ValueOf<Of> = Of extends Shape<infer Value> ? Value : never;

/** Its message is the place of the wrong value. */
export class ShapeError extends Error {}

function checked<Value>(isRight: (value: unknown) => boolean): Shape<Value> {
  return (value, place) => {
    if (!isRight(value)) throw new ShapeError(place);
    return value as Value;
  };
}

export const count = checked<number>((value) => Number.isSafeInteger(value) && (value as number) >= 0);
export const text = checked<string>((value) => typeof value === 'string');
export const flag = checked<boolean>((value) => typeof value === 'boolean');
export const bytes = checked<Uint8Array>((value) => value instanceof Uint8Array);
const anyList = checked<unknown[]>(Array.isArray);
const anyObject = checked<Record<string, unknown>>((value) => typeof value === 'object' && value !== null);

export function oneOf<const Words extends readonly string[]>(...words: Words): Shape<Words[number]> {
  return checked((value) => words.includes(value as string));
}

export function optional<Value>(shape: Shape<Value>): Shape<Value | undefined> {
  return (value, place) => (value === undefined ? undefined : shape(value, place));
}

export function listOf<Value>(shape: Shape<Value>): Shape<Value[]> {
  return (value, place) => anyList(value, place).map((each) => shape(each, place));
}

/** The first shape is meant if the value has the field `telltale`. */
export function either<One, Other>(telltale: string, one: Shape<One>, other: Shape<Other>): Shape<One | Other> {
  return (value, place) => (telltale in anyObject(value, place) ? one : other)(value, place);
}

type Values<Fields> = { [Key in keyof Fields]: ValueOf<Fields[Key]> };
type OptionalKeys<Of> = { [Key in keyof Of]: undefined extends Of[Key] ? Key : never }[keyof Of];
type WithOptional<Of> = Omit<Of, OptionalKeys<Of>> & Partial<Of>;

export function record<Fields extends Record<string, Shape<unknown>>>(fields: Fields) {
  return (value: unknown, place: string) => {
    const given = anyObject(value, place);
    const entries = Object.entries(fields).map(([key, shape]) => [key, shape(given[key], `${place}.${key}`)]);
    return Object.fromEntries(entries) as WithOptional<Values<Fields>>;
  };
}
