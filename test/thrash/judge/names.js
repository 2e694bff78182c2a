/** What IMAGE and IMAGE@SNAPSHOT may mean: a `Ledger` or a `Snapshot`, and more than one while a name changes hands. */
import assert from 'node:assert/strict';

/** One use of a name. It may get anything that the name meant meanwhile, but must then stay with that. */
class Lookup {
  /** What it may have got, each with what was expected of that at the time. */
  #candidates = new Map();

  constructor(name) {
    this.name = name;
  }

  admit(meaning) {
    if (!this.#candidates.has(meaning)) this.#candidates.set(meaning, meaning.expect());
  }

  get mayFail() {
    return [...this.#candidates.keys()].some(({ mayFail }) => mayFail);
  }

  /** Rules out the candidates that `faultOf` finds fault with. One must be left. */
  #narrow(faultOf) {
    const faults = [];
    for (const [meaning, expected] of this.#candidates) {
      const fault = faultOf(meaning, expected);
      if (fault === undefined) continue;
      faults.push(fault);
      this.#candidates.delete(meaning);
    }
    assert.ok(this.#candidates.size > 0, `${this.name}: ${faults.join('; ') || 'it was found, but there is none'}`);
  }

  judgeCopy(content) {
    this.#narrow(({ label }, expected) =>
      expected.sizes().includes(content.length)
        ? expected.faultIn(0, content)
        : `${label} has ${expected.sizes().join(' or ')} bytes, not ${content.length}`,
    );
  }

  /** A reader may keep a size that its image once had. */
  judgeSize(sizeBytes) {
    this.#narrow(({ label, sizes }) =>
      sizes.includes(sizeBytes) ? undefined : `${label} never had ${sizeBytes} bytes`,
    );
  }

  /** Call it as a read begins. Returns the judge of its result, which may be short only at the end of the volume. */
  beginRead() {
    const expected = new Map([...this.#candidates.keys()].map((meaning) => [meaning, meaning.expect()]));
    return (offset, bytes, length = bytes.length) =>
      this.#narrow((meaning) => {
        const endsHere = (sizeBytes) => Math.max(0, sizeBytes - offset) === bytes.length;
        if (bytes.length < length && !meaning.sizes.some(endsHere))
          return `${meaning.label} does not end at ${offset + bytes.length}`;
        return expected.get(meaning).faultIn(offset, bytes);
      });
  }
}

export class Names {
  #meanings = new Map();
  #lookups = new Set();

  /** Call it before the name can have this meaning. */
  add(name, meaning) {
    this.#meanings.set(name, [...(this.#meanings.get(name) ?? []), meaning]);
    for (const lookup of this.#lookups) if (lookup.name === name) lookup.admit(meaning);
  }

  /** Call it once the name cannot have this meaning any more. */
  drop(name, meaning) {
    const others = this.#meanings.get(name).filter((each) => each !== meaning);
    if (others.length > 0) this.#meanings.set(name, others);
    else this.#meanings.delete(name);
  }

  /** Runs `work`, which opens or copies `name`. Resolves to its result, and the lookup that judges that. */
  async lookUp(name, work) {
    const lookup = new Lookup(name);
    for (const meaning of this.#meanings.get(name) ?? []) lookup.admit(meaning);
    this.#lookups.add(lookup);
    try {
      return { result: await work(), lookup };
    } finally {
      this.#lookups.delete(lookup);
    }
  }
}
