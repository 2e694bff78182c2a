/** Pages that say in words what they are, for tests that follow a few of them. */
export const page = (text) => Buffer.from(text.padEnd(4096));
export const textOf = (bytes) => String(bytes.subarray(0, 4096)).trim();
export const textAt = async (client, offset = 0) => textOf(await client.read(offset, 4096));
