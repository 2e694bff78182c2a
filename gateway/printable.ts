/** Names come from clients and from storage that others write to. They must not steer a terminal, or start a line. */

/** C0, DEL and C1, the marks that reorder text, and the separators of lines and paragraphs. */
export const CONTROL_CHARACTERS = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const hex = (character: string, digits: number) => character.charCodeAt(0).toString(16).padStart(digits, '0');

export function printable(text: string): string {
  return text.replace(CONTROL_CHARACTERS, (each) => (each <= '\xff' ? `\\x${hex(each, 2)}` : `\\u${hex(each, 4)}`));
}

/** Escapes what `JSON.stringify` leaves as it is. The value stays the same. */
export function printableJson(json: string): string {
  return json.replace(CONTROL_CHARACTERS, (each) => (each === '\n' ? each : `\\u${hex(each, 4)}`));
}
