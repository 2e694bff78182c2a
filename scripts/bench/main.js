/** Measures Blockgate beside its peers with fio, and prints Markdown tables. docs/performance.md has the method. */
import { writeFileSync } from 'node:fs';
import { cpus, release, tmpdir, totalmem } from 'node:os';
import { join } from 'node:path';
import { Command } from 'commander';
import { Cleanup } from '#dist/gateway/cleanup.js';
import { ROOT } from '../lib/run.js';
import { drawChart } from './chart.js';
import { comparisonTable, judge, memoryTable } from './report.js';
import { measureRows } from './rounds.js';
import { ROWS } from './rows.js';
import { measureScaling } from './scaling.js';
import { setUp } from './set-up.js';

const options = new Command('npm run bench --')
  .option(
    '--only <pattern>',
    'only the rows whose "export: load" matches this regular expression; with --scaling, the tables, such as containerSizes',
    (text) => new RegExp(text, 'i'),
  )
  .option('--scaling', 'measure how cost grows, in place of the comparison')
  .option('--rounds <count>', 'how often each server is measured', Number, 3)
  .option('--seconds <count>', 'for each measurement', Number, 2)
  .option('--folder <dir>', 'where the test file goes; it must allow O_DIRECT', tmpdir())
  .parse()
  .opts();

async function compare(bench) {
  const rows = ROWS.filter(({ group, load }) => options.only?.test(`${group}: ${load}`) ?? true);
  const samples = await measureRows(rows, bench, options);
  const judged = judge(rows, samples);
  console.log(`${comparisonTable(judged)}\n\n${memoryTable(samples)}`);
  if (options.only === undefined) writeFileSync(join(ROOT, 'docs/benchmark.svg'), drawChart(judged));
}

await Cleanup.always(async (cleanup) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanup.run().finally(() => process.exit(1)));
  console.log(
    `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${release()}, Node ${process.version}\n`,
  );
  const bench = await setUp(options.folder, cleanup);
  if (!options.scaling) await compare(bench);
  else for await (const table of measureScaling(bench, options)) console.log(`${table}\n`);
});
