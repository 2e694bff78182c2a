import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { Cleanup } from '../../../cleanup.js';
import { log } from '../../../log.js';
import { DIRECTORY_OBJECT, NAMESPACES_OBJECT, parseDataObjectName, TRASH_OBJECT } from '../../rbd/object-names.js';
import type { GroupCopy } from '../osd/group-copy.js';
import { type Home, objectHash } from '../osd/placement.js';
import { PoolGroups } from '../osd/pool-groups.js';
import type { FolderPlace } from './address.js';
import type { CopyKind } from './file-names.js';
import type { FolderContents } from './folder-contents.js';
import { FolderWalk } from './folder-walk.js';
import type { HeldCopy, JoinedObject, Remarker } from './held-copy.js';
import { ObjectFinder } from './object-finder.js';
import { decodedObjects } from './shards.js';

export const keyOfHome = (home: Home | undefined) => (home === undefined ? '' : `${home.poolId}/${home.namespace}`);

function checkOneCluster({ maps }: FolderContents, path: string): void {
  const [first] = maps;
  const other = maps.find(({ clusterId }) => clusterId !== first?.clusterId);
  if (first === undefined || other === undefined) return;
  const cause = `${path} holds two clusters: ${first.origin} is of ${first.clusterId}, and ${other.origin} of ${other.clusterId}`;
  throw new BlockgateError(Errno.EINVAL, cause, 'Give each a folder of its own');
}

/** The RBD objects anywhere under one folder, as of when it was walked. A `home` of undefined means any. */
export class FolderIndex {
  readonly #pools = new Map<number | undefined, { groups: PoolGroups | undefined; finder: ObjectFinder }>();
  readonly #found = new Map<string, Promise<JoinedObject | undefined>>();
  /** What the user was told of each object's copies, and whether that makes its bytes a guess. */
  readonly #remarks = new Map<string, Map<string, boolean>>();
  readonly #warnings = new Set<string>();
  #hasMetGuesses = false;
  readonly #decoded = decodedObjects();

  /** If it `isSalvaging`, a folder that can be listed only in part opens too. Stopped OSDs stay open until `cleanup`. */
  static async build(place: FolderPlace, isSalvaging: boolean, cleanup: Cleanup): Promise<FolderIndex> {
    const { contents, listingFailure } = await FolderWalk.through(place, cleanup);
    if (listingFailure && (!isSalvaging || contents.copies.size === 0)) throw listingFailure;
    if (contents.copies.size === 0 && contents.groups.length === 0) {
      const remedy =
        'It should hold the data folders of stopped OSDs, their mounts, exports of placement groups, or files of objects';
      throw new BlockgateError(Errno.ENOENT, `${place.path} has no OSD and no object of RBD's`, remedy);
    }
    checkOneCluster(contents, place.path);
    contents.maps.sort((a, b) => b.epoch - a.epoch);
    return new FolderIndex(place, contents, isSalvaging, listingFailure);
  }

  private constructor(
    private readonly place: FolderPlace,
    private readonly contents: FolderContents,
    private readonly isSalvaging: boolean,
    private readonly listingFailure: BlockgateError | undefined,
  ) {}

  #poolOf(home: Home | undefined) {
    const { contents, place, isSalvaging } = this;
    const known = this.#pools.get(home?.poolId);
    if (known !== undefined) return known;
    const copies = contents.groups.filter((group) => group.place.poolId === home?.poolId);
    const groups = home && contents.hasOsds ? new PoolGroups(home.poolId, copies, contents) : undefined;
    const options = {
      folder: place.path,
      groups,
      histories: contents.histories,
      givenProfile: place.erasureProfile,
      isSalvaging,
      decoded: this.#decoded,
    };
    const pool = { groups, finder: new ObjectFinder(options) };
    this.#pools.set(home?.poolId, pool);
    return pool;
  }

  describe(home: Home): string {
    const label = this.#poolOf(home).groups?.label ?? `pool ${home.poolId}`;
    return home.namespace === '' ? label : `namespace ${home.namespace} of ${label}`;
  }

  filesOf(object: string, home: Home | undefined): HeldCopy[] {
    const isThere = ({ name }: HeldCopy) => !home || !name.home || keyOfHome(name.home) === keyOfHome(home);
    return this.contents.copies.get(object)?.filter(isThere) ?? [];
  }

  /** Those with no file are awaited by a group, which may be another pool's. */
  objectNames(home: Home | undefined): string[] {
    return [...this.contents.copies].flatMap(([object, files]) =>
      files.length === 0 || this.filesOf(object, home).length > 0 ? object : [],
    );
  }

  /** Where files of the objects are. That is `undefined` only if none of them says. */
  homesOf(objects: Iterable<string>): (Home | undefined)[] {
    const homes = new Map<string, Home | undefined>();
    for (const object of objects)
      for (const { name } of this.filesOf(object, undefined)) homes.set(keyOfHome(name.home), name.home);
    return [...homes.values()].filter((home) => home !== undefined || homes.size === 1);
  }

  hasGaps(home: Home | undefined): boolean {
    const { groups, finder } = this.#poolOf(home);
    return groups === undefined ? this.listingFailure !== undefined : !groups.isWhole || finder.codeDoubt !== undefined;
  }

  /** The pools that hold RBD's objects and lack placement groups, each with the names of those. */
  *absentGroups(): Generator<{ label: string; names: string[] }> {
    const homes = this.homesOf(this.contents.copies.keys());
    for (const groups of new Set(homes.flatMap((home) => this.#poolOf(home).groups ?? []))) {
      const names = groups.absentNames;
      if (names.length > 0) yield { label: groups.label, names };
    }
  }

  #groupDoubtAbout(object: string, home: Home | undefined): string | undefined {
    const { groups, finder } = this.#poolOf(home);
    if (home === undefined || groups === undefined)
      return `${this.place.path} has objects without their placement groups, so nothing shows that they are current, or that an absent one is a hole`;
    const { name, witnesses, doubt } = groups.standingOf(objectHash(home.namespace, object));
    if (witnesses.length === 0)
      return `placement group ${name} is not in ${this.place.path}, so nothing shows that its loose objects are current`;
    const shortCopy = witnesses.find(({ isShort }) => isShort);
    const isHeld = () =>
      this.filesOf(object, home).some(
        ({ name, group }) => name.copy === 'head' && witnesses.includes(group as GroupCopy),
      );
    const mayLack = shortCopy && !witnesses.some((copy) => copy.isWhole && !copy.isShort) && !isHeld();
    if (mayLack)
      return `${shortCopy.place.label} has ${shortCopy.listedCount} of the ${shortCopy.info.objectCount} objects that it has counted`;
    return doubt ?? finder.codeDoubt;
  }

  doubtAbout(object: string, home: Home | undefined): string | undefined {
    const remarks = this.#remarks.get(`${keyOfHome(home)}\0${object}`) ?? [];
    return this.#groupDoubtAbout(object, home) ?? [...remarks].find(([, isGuess]) => isGuess)?.[0];
  }

  /** Whether reading has met copies that differ, or that nothing checks. */
  get hasMetGuesses(): boolean {
    return this.#hasMetGuesses;
  }

  remarksOn(object: string, home: Home | undefined): string[] {
    return [...(this.#remarks.get(`${keyOfHome(home)}\0${object}`)?.keys() ?? [])];
  }

  #warnOnce(warning: string | undefined): void {
    if (warning === undefined || this.#warnings.has(warning)) return;
    this.#warnings.add(warning);
    log.warn(warning);
  }

  async #findAnew(object: string, copy: CopyKind, home: Home | undefined, files: HeldCopy[]) {
    const { groups, finder } = this.#poolOf(home);
    const remark: Remarker = (text, isGuess) => {
      const key = `${keyOfHome(home)}\0${object}`;
      this.#remarks.set(key, (this.#remarks.get(key) ?? new Map()).set(text, isGuess));
      this.#hasMetGuesses ||= isGuess;
      this.#warnOnce(text);
    };
    let found: JoinedObject | undefined;
    if (home === undefined || groups === undefined) {
      if (this.listingFailure && files.length === 0 && copy === 'head' && parseDataObjectName(object))
        throw this.listingFailure;
      found = await finder.findLoose(files, remark);
    } else {
      const hash = objectHash(home.namespace, object);
      found = await finder.find(groups, { object, copy, home, hash }, groups.standingOf(hash), files, remark);
    }
    // These are looked up in every pool, and cost only names.
    if (![DIRECTORY_OBJECT, TRASH_OBJECT, NAMESPACES_OBJECT].includes(object))
      this.#warnOnce(this.#groupDoubtAbout(object, home));
    return found;
  }

  /** One copy of an object: its head or a clone. Undefined if there is none. Rejects if that is not known. */
  find(object: string, copy: CopyKind, home: Home | undefined): Promise<JoinedObject | undefined> {
    const files = this.filesOf(object, home).filter(({ name }) => name.copy === copy);
    // The holes of a large image are too many to remember, and cost no call.
    if (files.length === 0) return this.#findAnew(object, copy, home, files);
    const key = `${keyOfHome(home)}\0${object}\0${copy}`;
    const finding = this.#found.get(key) ?? this.#findAnew(object, copy, home, files);
    this.#found.set(key, finding);
    finding.catch(() => this.#found.delete(key));
    return finding;
  }
}
