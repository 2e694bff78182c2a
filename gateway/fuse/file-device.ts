/** From a grant of the tree to a device on this thread. */
import { type Address, viewOf } from '../../native/ffi.js';
import type { Cleanup } from '../cleanup.js';
import type { BlockDevice, Completion } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import { openDevice } from '../devices/open-device.js';
import { OverlayDevice } from '../devices/overlay-device.js';
import type { ExportStats } from '../export-stats.js';
import { SocketTransport } from '../io/transport.js';
import { NbdClientDevice } from '../nbd/client-device.js';
import type { HostedVolume } from '../workers/hosted-volume.js';
import type { FileGrant, FileSource, FileTree } from './file-tree.js';
import { openPart } from './volume-parts.js';

/** What the thread of an engine has to open files with. */
export interface FileHost {
  tree: FileTree;
  /** Throws unless this thread owns the volume. */
  volume(volumeId: number): HostedVolume;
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

async function openSource(host: FileHost, { id, source }: FileGrant, cleanup: Cleanup): Promise<FileDevice> {
  switch (source.kind) {
    case 'bytes':
      return { device: new BytesDevice(source.bytes) };
    case 'hosted':
      return host.volume(source.volumeId).exportView(source.exportSpec);
    case 'linked': {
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
  const device = grant.part === undefined ? whole : await openPart(whole, grant.part);
  if (!grant.hasOverlay) return { device, stats };
  const overlay = await OverlayDevice.over(device);
  cleanup.add(() => overlay.close());
  return { device: overlay, stats };
}
