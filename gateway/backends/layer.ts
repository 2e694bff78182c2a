/** Devices that a module brings along, so that a new kind of source needs no change here. */
import { BlockingCalls } from '../../native/blocking-calls.js';
import { Cleanup } from '../cleanup.js';
import type { BlockDevice } from '../device.js';
import type { OpenContext } from '../devices/open-context.js';
import type { Passphrases } from './luks/passphrases.js';

/** Without any progress. It is longer than a server gets for its handshake, whose error says more. */
const OPENING_PATIENCE_MS = 35_000;

export interface LayerSpec {
  kind: 'layer';
  /** Of a `LayerModule`, which the thread that opens the device loads. It never comes from a user. */
  moduleUrl: string;
  /** Plain data for that module. */
  settings?: unknown;
}

/** What is added to a layer's spec when its source is prepared. */
export interface LayerTerms {
  label: string;
  readOnly: boolean;
  passphrases?: Passphrases | undefined;
}

export interface LayerContext extends OpenContext, LayerTerms {
  /** The devices of the further sources behind the prefix, in order. Closing the result must close them. */
  others: BlockDevice[];
  /** An opening that takes long shows by this that it has not stalled. */
  noteProgress(): void;
}

export interface LayerModule {
  /** `inner` is absent if the source stands before no other. Closing the result must close it. */
  openLayer(inner: BlockDevice | undefined, settings: unknown, context: LayerContext): Promise<BlockDevice>;
}

/** `openers` give the inner device, and then the others. */
export function openLayer(
  { moduleUrl, settings, label, readOnly, passphrases }: LayerSpec & LayerTerms,
  openers: (() => Promise<BlockDevice>)[],
  context: OpenContext,
): Promise<BlockDevice> {
  return Cleanup.onFailure(async (untilHandedOn) => {
    const devices: BlockDevice[] = [];
    const closeDevices = () => Promise.all(devices.splice(0).map((device) => device.close()));
    untilHandedOn.add(closeDevices);
    for (const open of openers) devices.push(await open());
    const module: LayerModule = await import(moduleUrl);
    // From here on a read may be in flight, so only the opening itself can close them.
    const [inner, ...others] = devices.splice(0);
    const open = (noteProgress: () => void) =>
      Cleanup.onFailure((cleanup) => {
        for (const device of [inner, ...others]) cleanup.add(() => device?.close());
        return module.openLayer(inner, settings, { ...context, label, readOnly, passphrases, others, noteProgress });
      });
    const patience = { patienceMs: OPENING_PATIENCE_MS, discard: (late: BlockDevice) => late.close() };
    return new BlockingCalls('its storage', { isOuter: true }).promptly(`open ${label}`, open, patience);
  });
}
