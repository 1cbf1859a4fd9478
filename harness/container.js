import { GenericContainer, getContainerRuntimeClient, Wait } from 'testcontainers';
import { onCleanup } from './cleanup.js';

const IMAGE = 'nats:2.14-alpine';

/** A nats-server in a container, with what tests use of a child process. It shares the host's network and the folder. */
export class ContainerChild {
  stderr = '';
  running = true;

  static async start(folder, configFile) {
    const child = new ContainerChild();
    child.container = await new GenericContainer(IMAGE)
      .withNetworkMode('host')
      .withUser(String(process.getuid()))
      .withBindMounts([{ source: folder, target: folder }])
      .withCommand(['nats-server', '--config', configFile])
      .withLogConsumer((lines) =>
        lines.on('data', (line) => {
          child.stderr += line;
        }),
      )
      .withWaitStrategy(Wait.forLogMessage('Server is ready'))
      .start();
    onCleanup(() => child.kill());
    return child;
  }

  async signal(signal) {
    await (await getContainerRuntimeClient()).container.getById(this.container.getId()).kill({ signal });
  }

  async kill() {
    this.running = false;
    await this.container.stop({ timeout: 0 });
  }
}
