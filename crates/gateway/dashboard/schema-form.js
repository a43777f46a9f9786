// Makes a form from a JSON Schema.
//
// A field is `{ view, read(elements) }`. It reads as JSON text, so that a long number is sent as it was typed,
// or as undefined if it was left empty, so that the app's default applies.

import { h } from './dom.js';

// Deeper objects, and so recursive ones, are typed as JSON.
const MAX_DEPTH = 2;

export function schemaForm(root) {
  const schema = resolve(root, root);
  if (!isObject(schema.properties)) {
    return jsonField('input', 'Input', 'Any JSON. This app does not describe its input.');
  }
  const { view, read } = objectField('input', schema, root, 0, true);
  return { view: view.length ? view : h('p.quiet', 'This function takes no input.'), read };
}

/** `[name, JSON text]` pairs as the text of an object. */
export function objectText(pairs) {
  const given = pairs.filter(([, text]) => text !== undefined);
  return `{${given.map(([name, text]) => `${JSON.stringify(name)}:${text}`).join(',')}}`;
}

const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);
const textOf = (value) => (typeof value === 'string' ? value : undefined);

/** Follows a reference, and looks through "this or null". */
function resolve(schema, root, hops = 0) {
  if (!isObject(schema) || hops > 8) return {};
  const { $ref, anyOf, allOf, ...own } = schema;
  const options = [anyOf ?? allOf ?? []].flat().filter((it) => it?.type !== 'null');
  const target = textOf($ref)
    ?.split('/')
    .slice(1)
    .reduce((at, name) => at?.[name], root);
  const inner = target ?? (options.length === 1 ? options[0] : null);
  // A model's title names its class, and not the field.
  return { ...resolve(inner, root, hops + 1), title: undefined, ...own };
}

function objectField(path, schema, root, depth, isRequired) {
  const fields = Object.entries(schema.properties).map(([name, property], index) => {
    const isNeeded = isRequired && [schema.required].flat().includes(name);
    return [name, field(`${path}.${index}`, name, resolve(property, root), root, depth, isNeeded)];
  });
  return {
    view: fields.map(([, it]) => it.view),
    read(elements) {
      const text = objectText(fields.map(([name, it]) => [name, it.read(elements)]));
      return text === '{}' && !isRequired ? undefined : text;
    },
  };
}

function field(name, property, schema, root, depth, required) {
  const label = textOf(schema.title) ?? property;
  const help = textOf(schema.description);
  const fallback = schema.default == null ? null : (textOf(schema.default) ?? JSON.stringify(schema.default));
  const common = { name, required, placeholder: fallback };
  const simple = (kind, control, encode) => ({
    view: labelled(label, kind, required, help, control),
    read: (elements) => (elements[name].value === '' ? undefined : encode(elements[name].value)),
  });

  const options = schema.type === 'boolean' ? [true, false] : schema.enum;
  if (Array.isArray(options)) {
    const choices = options.map((it) =>
      h('option', { value: JSON.stringify(it) }, textOf(it) ?? JSON.stringify(it)),
    );
    const blank = h('option', { value: '' }, fallback === null ? 'Choose…' : `Default (${fallback})`);
    return simple(null, h('select', { name, required }, blank, choices), String);
  }
  if (schema.type === 'integer' || schema.type === 'number') {
    const limits = { min: schema.minimum, max: schema.maximum, step: schema.type === 'integer' ? 1 : 'any' };
    // A number input also takes "007" and ".5", which JSON does not.
    const encode = (text) => (/^-?\d+$/.test(text) ? `${BigInt(text)}` : `${Number(text)}`);
    return simple(schema.type, h('input', { ...common, type: 'number', ...limits }), encode);
  }
  if (schema.type === 'string') {
    const limits = { minlength: schema.minLength, maxlength: schema.maxLength };
    const kind = schema.format === 'file' ? 'URL of a file' : (textOf(schema.format) ?? 'text');
    return simple(
      kind,
      h('textarea', { ...common, ...limits, rows: 1, spellcheck: 'false' }),
      JSON.stringify,
    );
  }
  if (isObject(schema.properties) && depth < MAX_DEPTH) {
    const { view, read } = objectField(name, schema, root, depth + 1, required);
    return { view: h('fieldset.fields', h('legend', label), view), read };
  }
  return jsonField(name, label, help, common, schema.type === 'array' ? 'JSON array' : 'JSON');
}

export function jsonField(name, label, help, props, kind = 'JSON') {
  const oninput = ({ target }) => {
    try {
      if (target.value) JSON.parse(target.value);
      target.setCustomValidity('');
    } catch (error) {
      target.setCustomValidity(`This is not JSON: ${error.message}`);
    }
  };
  // The browser cannot point at a mistake that is folded away.
  const oninvalid = ({ target }) => target.closest('details')?.setAttribute('open', '');
  const control = h('textarea', { ...props, name, rows: 1, spellcheck: 'false', oninput, oninvalid });
  return {
    view: labelled(label, kind, props?.required, help, control),
    read: (elements) => elements[name].value || undefined,
  };
}

function labelled(label, kind, isRequired, help, control) {
  const note = [kind, isRequired && 'required'].filter(Boolean).join(', ');
  return h(
    'label.field',
    h('span', label, ' ', h('small.quiet', note)),
    control,
    help && h('small.quiet', help),
  );
}
