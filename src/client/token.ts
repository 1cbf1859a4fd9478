import { parseHex } from '../base/bytes.ts';
import { TOKEN_SLOTS } from '../formats/ethereum/contracts.ts';
import type { AppliedReport, Session } from './session.ts';
import type { TrustedState } from './trusted-state.ts';

const accountOf = (text: string): Buffer => parseHex(text, 20, 'address');

/** The quota token. Amounts are in its smallest unit, and what is read is proved from genesis. */
export class Token {
  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
  ) {}

  /** By default the client's own. */
  async balanceOf(address?: string): Promise<bigint> {
    return this.state.read(
      'token',
      TOKEN_SLOTS.balance(address === undefined ? await this.session.address() : accountOf(address)),
    );
  }

  async allowance(owner: string, spender: string): Promise<bigint> {
    return this.state.read('token', TOKEN_SLOTS.allowance(accountOf(owner), accountOf(spender)));
  }

  totalSupply(): Promise<bigint> {
    return this.state.read('token', TOKEN_SLOTS.totalSupply);
  }

  async transfer(to: string, amount: bigint): Promise<AppliedReport> {
    return this.session.send({ type: 'Transfer', token: 'token', to: accountOf(to), amount });
  }

  async transferFrom(from: string, to: string, amount: bigint): Promise<AppliedReport> {
    return this.session.send({
      type: 'TransferFrom',
      token: 'token',
      from: accountOf(from),
      to: accountOf(to),
      amount,
    });
  }

  async approve(spender: string, amount: bigint): Promise<AppliedReport> {
    return this.session.send({ type: 'Approve', token: 'token', spender: accountOf(spender), amount });
  }

  burn(amount: bigint): Promise<AppliedReport> {
    return this.session.send({ type: 'Burn', amount });
  }
}
