// Sends a file to an app, and prints the one that comes back.
import { Client } from '../../sdk/js/dist/index.js';

const { output } = await new Client().run({
  app: 'lease-demo:upper_file',
  input: { file: Buffer.from('quiet') },
});
console.log(await (await fetch(output.file)).text());
