import { InvalidArgumentError } from 'commander';

/** The index of the device that `text` names. */
export function parseNbdDevice(text: string): number {
  const index = /^(?:\/dev\/)?nbd(0|[1-9]\d{0,5})$/.exec(text)?.[1];
  if (index === undefined) throw new InvalidArgumentError('Name a whole NBD device, such as /dev/nbd0.');
  return Number(index);
}
