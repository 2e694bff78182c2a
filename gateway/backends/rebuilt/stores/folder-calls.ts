import { readdir } from 'node:fs/promises';
import { BlockingCalls } from '../../../../native/blocking-calls.js';
import { errnoOf, systemError } from '../../../../native/errors.js';
import { OBJECTS_IN_FLIGHT } from './visit-all.js';

/** A failing disk takes half a minute over a bad sector, and is still worth waiting for. */
const PATIENCE_MS = 45_000;

/** The calls on one folder of objects, whichever image or thread of work they are for. */
export class FolderCalls {
  constructor(private readonly path: string) {}

  get gate(): BlockingCalls {
    return BlockingCalls.of(`the folder ${this.path}`, { limit: OBJECTS_IN_FLIGHT });
  }

  /** For all but reads into the caller's memory, which must be waited for. */
  ask<Result>(action: string, question: (noteProgress: () => void) => Promise<Result>): Promise<Result> {
    return this.gate.promptly(action, question, { patienceMs: PATIENCE_MS });
  }

  listNames(folder: string): Promise<string[]> {
    const action = `list ${folder}`;
    return this.ask(action, () =>
      readdir(folder).catch((error) => Promise.reject(systemError(errnoOf(error), action))),
    );
  }
}
