// Makes a call that lasts until the file named by the argument exists.
import { Client, TaskStatus } from '../../sdk/js/dist/index.js';

const code = `
import os, time
while not os.path.exists(${JSON.stringify(process.argv[2])}):
    time.sleep(0.02)
remembered += 1`;

let announced = false;
function onUpdate({ status }) {
  if (status !== TaskStatus.Running || announced) return;
  announced = true;
  console.log('running');
}

const first = { input: { code: 'remembered = 41' }, sessionTimeout: 600 };
const session = await new Client().session('interpreter', first);
await session.call({ code }, { onUpdate });
console.log((await session.call({ code: 'remembered' })).output.result);
