/** Usage: run-episodes.js FIRST_SEED EPISODES [kills]. Prints the totals as JSON, or fails with the seed. */
import { simulateFailover } from './failover.js';

const MODES = ['writeback', 'writethrough', 'writeback', 'off'];

const [firstSeed, episodes] = process.argv.slice(2).map(Number);
const focus = process.argv[4];
const totals = {};
for (let seed = firstSeed; seed < firstSeed + episodes; seed++) {
  const cacheMode = focus === 'kills' ? 'writeback' : MODES[seed % MODES.length];
  const counts = await simulateFailover(seed, { cacheMode, focus });
  for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
}
console.log(JSON.stringify(totals));
