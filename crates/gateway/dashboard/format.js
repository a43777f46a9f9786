// Numbers, sizes and times, as people read them.

const whole = new Intl.NumberFormat('en');
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const timeOfDay = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const dayAndTime = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium', timeStyle: 'medium' });

export const NONE = '–';
export const count = (number) => whole.format(Math.round(number));
export const compact = (number) => short.format(number);
export const percent = (part) => `${Math.round(part * 100)}%`;
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
export const clock = (at) => timeOfDay.format(at);
export const date = (at) => dayAndTime.format(at);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capital(text).replace(/[^.]$/, '$&.');

export function bytes(size) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  const power = Math.max(0, Math.floor(Math.log2(size) / 10));
  return `${whole.format(Number((size / 1024 ** power).toFixed(1)))} ${units[power]}`;
}

export function duration(ms) {
  if (ms < 999.5) return `${threeDigits.format(Math.max(0, ms))} ms`;
  return ms < 59_950 ? `${threeDigits.format(ms / 1000)} s` : period(ms);
}

/** To the second, in its two largest units. */
export function period(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  const pair = (size, unit, lesserSize, lesser) => {
    const rest = Math.floor((seconds % size) / lesserSize);
    return `${Math.floor(seconds / size)} ${unit}${rest ? ` ${rest} ${lesser}` : ''}`;
  };
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return pair(60, 'min', 1, 's');
  return seconds < 86_400 ? pair(3600, 'h', 60, 'min') : pair(86_400, 'd', 3600, 'h');
}

export function resources({ cpu, memory, gpu }, isShown = Boolean) {
  const parts = [
    isShown(cpu) && plural(cpu, 'CPU'),
    isShown(memory) && bytes(memory),
    isShown(gpu) && plural(gpu, 'GPU'),
  ];
  return parts.filter(Boolean).join(' · ') || NONE;
}

/** What a quota does not limit arrives as the largest 64-bit number. */
export const quota = (limits) => resources(limits, Number.isSafeInteger);
