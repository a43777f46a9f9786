// Drives the interpreter from JavaScript. First, from the repository's root:
//   (cd sdk/js && npm ci && npm run build)
//   flame app deploy examples/interpreter/app
// A project that has installed the package imports it as 'flame-sdk'.
import { Client } from '../../sdk/js/dist/index.js';

const STEPS = [
  'numbers = [3, 1, 4, 1, 5]',
  'print("sorted:", sorted(numbers))',
  'from pathlib import Path; Path("total.txt").write_text(str(sum(numbers)))',
  '1 / 0',
  'int(Path("total.txt").read_text()) * len(numbers)',
];

const session = await new Client().session('interpreter');
try {
  for (const code of STEPS) {
    console.log(`>>> ${code}`);
    const { stdout, result, error } = (await session.call({ code })).output;
    process.stdout.write(stdout);
    if (error ?? result) console.log((error ?? result).trimEnd());
  }
} finally {
  await session.end();
}
