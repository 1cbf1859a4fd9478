import { BehaviorSubject, distinctUntilChanged, type Observable } from 'rxjs';
import type { Refusal } from '../base/refusal.ts';

/** The damaged logs of one node, each with its cause. While there is any, the node writes to no log. */
export class Halts {
  private readonly causes = new Map<string, Refusal>();
  private readonly halted = new BehaviorSubject(false);

  /** Says at once whether the node is halted, and then each change. */
  get isHalted(): Observable<boolean> {
    return this.halted.pipe(distinctUntilChanged());
  }

  get all(): Refusal[] {
    return [...this.causes.values()];
  }

  /** The cause that a refused write is told. */
  get first(): Refusal | null {
    return this.causes.values().next().value ?? null;
  }

  has(log: string): boolean {
    return this.causes.has(log);
  }

  set(log: string, cause: Refusal): void {
    this.causes.set(log, cause);
    this.halted.next(true);
  }

  delete(log: string): void {
    if (this.causes.delete(log)) this.halted.next(this.causes.size > 0);
  }
}
