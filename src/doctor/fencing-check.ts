import { CephClient, type CephOptions } from '../../gateway/backends/rbd/ceph-client.js';
import { withDeadline } from '../../gateway/deadline.js';
import { PATIENCE_MS } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf } from '../../native/errors.js';

/**
 * A monitor checks the caps before it reads the address. This one has the IP/NONCE shape that `profile rbd` asks for,
 * but is no address, so that a user who may fence gets EINVAL and nothing is listed.
 */
const FENCE_NOBODY = { prefix: 'osd blocklist', blocklistop: 'add', addr: 'nobody/0' };

/** Throws unless the Ceph user may blocklist another client, and otherwise says that it may. */
export async function examineFencing(ceph: CephOptions): Promise<string> {
  const client = await CephClient.share(ceph);
  const { userName } = client;
  const asking = client.monitorCommand(FENCE_NOBODY).finally(() => client.close());
  const tooSlow = () =>
    new BlockgateError(Errno.ETIMEDOUT, `the monitors do not say whether ${userName} may fence`, 'Check `ceph status`');
  await withDeadline(asking, PATIENCE_MS, tooSlow).catch((error) => {
    const errno = errnoOf(error);
    if (errno === Errno.EINVAL) return;
    if (errno !== Errno.EACCES && errno !== Errno.EPERM) throw error;
    throw new BlockgateError(
      errno,
      `the key of ${userName} cannot fence, so a writable image stays locked after a crash, and no takeover works`,
      `Give it mon 'profile rbd', which allows "osd blocklist", with \`ceph auth caps\``,
    );
  });
  return `${userName} may blocklist the dead owner of a lock`;
}
