/** Blockgate as a library: open a source, or run a gateway inside your own program. */
export { BlockgateError } from '../../native/errors.js';
export { openSource } from './open-source.js';
export { startGateway } from './start-gateway.js';
export type * from './types.js';
