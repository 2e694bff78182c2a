/** Usage: run-episodes.js FIRST_SEED EPISODES. Prints the totals as JSON, or fails with the seed. */
import { simulateFailover } from './failover.js';

const MODES = ['writeback', 'writethrough', 'writeback', 'off'];

const [firstSeed, episodes] = process.argv.slice(2).map(Number);
const totals = {};
for (let seed = firstSeed; seed < firstSeed + episodes; seed++) {
  const counts = await simulateFailover(seed, { cacheMode: MODES[seed % MODES.length] });
  for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
}
console.log(JSON.stringify(totals));
