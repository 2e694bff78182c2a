/** Blockgate as a library: open a source, or run a gateway inside your own program. */
export { BlockgateError } from '../native/errors.js';
export { openSource } from './library/open-source.js';
export { startGateway } from './library/start-gateway.js';
export type * from './library/types.js';
