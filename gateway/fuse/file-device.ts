/** From a grant of the tree to a device on this thread. */
import { type Address, viewOf } from '../../native/ffi.js';
import { openDevice } from '../backends/open-device.js';
import type { Cleanup } from '../cleanup.js';
import type { BlockDevice, Completion } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import type { ExportStats } from '../export-stats.js';
import { CopyDropper } from '../hosting/copy-dropper.js';
import type { HostedVolume } from '../hosting/hosted-volume.js';
import { OverlayDevice } from '../hosting/overlay-device.js';
import { publishCopies } from '../hosting/remote-copies.js';
import type { Copies } from '../hosting/volume-users.js';
import { SocketTransport } from '../io/transport.js';
import { NbdClientDevice } from '../nbd/client-device.js';
import type { VolumePart } from '../nested/parts.js';
import type { Disk, Unlock } from '../nested/survey.js';
import { type CachedPages, WHOLE_FILE } from './cached-pages.js';
import type { FileGrant, FileSource, FileTree } from './file-tree.js';
import { openPart } from './volume-parts.js';

/** What the thread of an engine has to open files with. */
export interface EngineHost {
  tree: FileTree;
  /** Throws unless this thread owns the volume. */
  volume(volumeId: number): HostedVolume;
  unlock?: Unlock;
}

/** What one file is opened with. */
export interface FileHost extends EngineHost {
  pages: CachedPages;
}

export interface FileDevice {
  device: BlockDevice;
  /** Absent where requests are counted at the other end of a link, or belong to no export. */
  stats?: ExportStats | undefined;
}

class BytesDevice extends BaseDevice {
  readonly sizeBytes: number;

  constructor(private readonly bytes: Uint8Array) {
    super();
    this.sizeBytes = bytes.length;
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    viewOf(address, length).set(this.bytes.subarray(offset, offset + length));
    done.complete(0);
  }
}

class LinkedDevice extends NbdClientDevice {
  constructor(
    { fd, ...terms }: FileSource & { kind: 'linked' },
    private readonly measure: () => Promise<number>,
  ) {
    super(new SocketTransport(fd), { ...terms, replyFormat: 'structured' });
  }

  override async refresh(): Promise<void> {
    this.sizeBytes = await this.measure();
  }
}

/** The pages of a file, addressed as in its volume. Any part but a partition may lie anywhere in that. */
function copiesOf(pages: CachedPages, part: VolumePart | undefined): Copies {
  if (part !== undefined && part.kind !== 'partition') return { drop: () => pages.drop(WHOLE_FILE) };
  return { drop: ({ offset, length }) => pages.drop({ offset: offset - (part?.offset ?? 0), length }) };
}

async function openSource(host: FileHost, { id, source, part }: FileGrant, cleanup: Cleanup): Promise<FileDevice> {
  switch (source.kind) {
    case 'bytes':
      return { device: new BytesDevice(source.bytes) };
    case 'hosted': {
      const view = host.volume(source.volumeId).exportView(source.exportSpec);
      const device = new CopyDropper(view.device);
      const copies = copiesOf(host.pages, part);
      device.users.copies.add(copies);
      cleanup.add(() => device.users.copies.delete(copies));
      return { device, stats: view.stats };
    }
    case 'linked': {
      host.pages.count = source.copies.count;
      cleanup.add(publishCopies(source.copies, copiesOf(host.pages, part)));
      const device = new LinkedDevice(source, () => host.tree.measure(id));
      // No flush: that would use up an error which the next fsync has to report.
      cleanup.add(() => device.disconnect());
      return { device };
    }
    case 'device': {
      const device = await openDevice(source.spec);
      cleanup.add(() => device.close());
      return { device };
    }
  }
}

/** Adds to `cleanup` what closes the device again. */
export async function openFileDevice(host: FileHost, grant: FileGrant, cleanup: Cleanup): Promise<FileDevice> {
  const { device: whole, stats } = await openSource(host, grant, cleanup);
  const disks: Disk[] = [{ name: '', device: whole }];
  // Only the whole of a volume is ever measured again, so a companion can go by the same grant.
  for (const { name, source } of grant.companions ?? [])
    disks.push({ name, device: (await openSource(host, { ...grant, source }, cleanup)).device });
  // Other open files share the pages, and no change would drop them any more.
  cleanup.add(() => host.pages.drop(WHOLE_FILE));
  const device = grant.part === undefined ? whole : await openPart(disks, grant.part, grant.knownProblems, host.unlock);
  if (!grant.hasOverlay) return { device, stats };
  const overlay = await OverlayDevice.over(device);
  cleanup.add(() => overlay.close());
  return { device: overlay, stats };
}
