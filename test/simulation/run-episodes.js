/** Usage: run-episodes.js FIRST_SEED EPISODES OPERATIONS_EACH. Prints the totals as JSON, or fails with the seed. */
import { CACHE_MODES, simulate } from './simulation.js';

// Write-back has the most states, so it gets half the episodes.
const MODES = [...CACHE_MODES, 'writeback'];

const [firstSeed, episodes, operations] = process.argv.slice(2).map(Number);
const totals = {};
for (let seed = firstSeed; seed < firstSeed + episodes; seed++) {
  const counts = await simulate(seed, { cacheMode: MODES[seed % MODES.length], hasFaults: seed % 5 > 0, operations });
  for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
}
console.log(JSON.stringify(totals));
