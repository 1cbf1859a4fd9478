import { Refusal } from '../../base/refusal.ts';

/** The start of a node that has drained or was removed. No later start of that data folder can succeed. */
export class DepartedRefusal extends Refusal {
  constructor(message: string) {
    super('wrong_cluster', message);
  }
}
