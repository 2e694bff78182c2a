import { lazyLibrary } from './ffi.js';
import { checked } from './libc.js';

const TERMIOS_BYTES = 64;
const Field = { LOCAL_FLAGS: 12, INTERRUPT_KEY: 17, END_OF_LINE_KEY: 17 + 11 } as const;
const [ISIG, ICANON, ECHO] = [1, 2, 8];
/** What was typed before has been shown, so it is dropped. */
const TCSAFLUSH = 2;

const termios = lazyLibrary('libc.so.6', 'Blockgate needs glibc', (bind) => ({
  get: bind<[number, Buffer]>('int tcgetattr(int, void *)'),
  set: bind<[number, number, Buffer]>('int tcsetattr(int, int, const void *)'),
}));

/**
 * Has a terminal take lines without showing them, and returns the function that undoes that. Ctrl-C then ends a line
 * and sends no signal, so that it cannot leave the terminal blind.
 */
export function hideTyping(fd: number): () => void {
  const before = Buffer.alloc(TERMIOS_BYTES);
  checked(termios().get(fd, before), 'use the terminal');
  const hidden = Buffer.from(before);
  hidden.writeInt32LE((before.readInt32LE(Field.LOCAL_FLAGS) & ~(ISIG | ECHO)) | ICANON, Field.LOCAL_FLAGS);
  hidden[Field.END_OF_LINE_KEY] = before[Field.INTERRUPT_KEY] as number;
  checked(termios().set(fd, TCSAFLUSH, hidden), 'hide what is typed');
  return () => void termios().set(fd, TCSAFLUSH, before);
}
