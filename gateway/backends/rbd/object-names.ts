/** How RBD names its objects. */

const FORMAT_1_PREFIX = String.raw`rb\.[0-9a-f]+\.[0-9a-f]+(?:\.[0-9a-f]+)?`;
/** With a data pool, the id of the header's pool comes before the image's. */
const FORMAT_2_PREFIX = String.raw`rbd_data\.(?:(\d{1,10})\.)?([\w-]{1,64})`;
const FORMAT_1 = new RegExp(`^${FORMAT_1_PREFIX}$`);
const FORMAT_2 = new RegExp(`^${FORMAT_2_PREFIX}$`);

export const HEADER_PREFIX = 'rbd_header.';
export const ID_PREFIX = 'rbd_id.';
export const FORMAT_1_HEADER_SUFFIX = '.rbd';
export const DIRECTORY_OBJECT = 'rbd_directory';
export const NAMESPACES_OBJECT = 'rbd_namespace';
export const TRASH_OBJECT = 'rbd_trash';

export const headerName = (imageId: string) => HEADER_PREFIX + imageId;
export const isFormat1Prefix = (text: string) => FORMAT_1.test(text);
export const isPrefix = (text: string) => FORMAT_1.test(text) || FORMAT_2.test(text);

export function parseFormat2Prefix(prefix: string): { imageId: string; headerPoolId: number | undefined } | undefined {
  const [, poolId, imageId] = FORMAT_2.exec(prefix) ?? [];
  return imageId === undefined
    ? undefined
    : { imageId, headerPoolId: poolId === undefined ? undefined : Number(poolId) };
}

const hex = (value: number, digits: number) => value.toString(16).padStart(digits, '0');

export function dataObjectName(prefix: string, objectNumber: number): string {
  return `${prefix}.${hex(objectNumber, isFormat1Prefix(prefix) ? 12 : 16)}`;
}

export function parseDataObjectName(name: string): { prefix: string; objectNumber: number } | undefined {
  const [, prefix = '', digits = ''] = /^(.+)\.([0-9a-f]{12,16})$/.exec(name) ?? [];
  const objectNumber = Number.parseInt(digits, 16);
  const isData =
    isPrefix(prefix) && Number.isSafeInteger(objectNumber) && dataObjectName(prefix, objectNumber) === name;
  return isData ? { prefix, objectNumber } : undefined;
}

export function objectMapName(imageId: string, snapshotId: number | undefined): string {
  return `rbd_object_map.${imageId}${snapshotId === undefined ? '' : `.${hex(snapshotId, 16)}`}`;
}
