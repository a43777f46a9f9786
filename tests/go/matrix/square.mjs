// Prints the squares of 0 up to N, as application APP gives them: node square.mjs APP N

import { Client } from '../../../sdk/js/dist/index.js';

const [app, count] = process.argv.slice(2);
const client = new Client();
const calls = Array.from({ length: Number(count) }, (_, input) => client.run({ app, input }));
for (const task of await Promise.all(calls)) console.log(JSON.stringify(task.output));
