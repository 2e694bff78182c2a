// Preloaded: once the file that SKIP_AN_HOUR names exists, the wall clock is an hour ahead, as after a suspended host.
const { existsSync } = require('node:fs');

const { now } = Date;
Date.now = () => now() + (existsSync(process.env.SKIP_AN_HOUR) ? 3_600_000 : 0);
