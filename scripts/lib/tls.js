/** Certificates and pre-shared keys, laid out as QEMU, libnbd and nbdkit expect them. */
import { randomBytes } from 'node:crypto';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './run.js';

async function certtool(template, outfile, args) {
  writeFileSync(`${outfile}.template`, template.join('\n'));
  await run('certtool', [...args, '--template', `${outfile}.template`, '--outfile', outfile]);
}

async function createKey(path) {
  await run('certtool', ['--generate-privkey', '--key-type=ecdsa', '--no-text', '--outfile', path]);
  return path;
}

/** A certificate authority in `folder`. What it issues lands in a folder of its own, beside a copy of ca-cert.pem. */
export async function createAuthority(folder) {
  mkdirSync(folder, { recursive: true });
  const certificate = join(folder, 'ca-cert.pem');
  const key = await createKey(join(folder, 'ca-key.pem'));
  const traits = [`cn = "CA ${randomBytes(4).toString('hex')}"`, 'ca', 'cert_signing_key', 'crl_signing_key'];
  await certtool(traits, certificate, ['--generate-self-signed', '--load-privkey', key]);
  const signing = ['--load-ca-certificate', certificate, '--load-ca-privkey', key];

  async function issue(role, target, template) {
    mkdirSync(target, { recursive: true });
    copyFileSync(certificate, join(target, 'ca-cert.pem'));
    const ownKey = await createKey(join(target, `${role}-key.pem`));
    const args = ['--generate-certificate', '--load-privkey', ownKey, ...signing];
    await certtool([...template, 'signing_key'], join(target, `${role}-cert.pem`), args);
    return target;
  }

  return {
    /** Resolves to the folder for --tls-certificates. The certificate is for localhost. */
    server: (target = join(folder, 'server'), template = []) =>
      issue('server', target, [
        'cn = localhost',
        'dns_name = localhost',
        'ip_address = 127.0.0.1',
        'tls_www_server',
        ...template,
      ]),
    /** Resolves to a client's folder. `template` holds lines of certtool's. */
    client: (name, template = ['tls_www_client']) =>
      issue('client', join(folder, `client-${name}`), [`cn = "${name}"`, 'organization = Example', ...template]),
    /** Writes ca-crl.pem into the server's folder. */
    revoke: (clientFolder, serverFolder) =>
      certtool(['crl_next_update = 30'], join(serverFolder, 'ca-crl.pem'), [
        ...['--generate-crl', ...signing],
        ...['--load-certificate', join(clientFolder, 'client-cert.pem')],
      ]),
  };
}

/** Writes `folder`/keys.psk with a new key for each user, and returns its path. */
export function createKeyFile(folder, users) {
  mkdirSync(folder, { recursive: true });
  const path = join(folder, 'keys.psk');
  writeFileSync(path, users.map((user) => `${user}:${randomBytes(32).toString('hex')}\n`).join(''), { mode: 0o600 });
  return path;
}
