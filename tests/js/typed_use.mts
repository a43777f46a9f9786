// Compiled in a project that has the package and no other types.
import { Client } from 'flame-sdk';

const client = new Client();

async function echo(): Promise<[string, string]> {
  await using session = await client.session('lease-demo');
  const { output } = await session.call<{ text: string }>({ text: 'hello' });
  // @ts-expect-error The output has the fields that the caller named, and no others.
  void output.missing;
  return [session.id, output.text.toUpperCase()];
}

const [id, text] = await echo();
const info = await client.sessions.get(id);
const calls: number = info.callCount;
console.log(`${text} ${calls} ${info.status}`);
