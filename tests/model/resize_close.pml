/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One direction of a circuit while its ring moves and its ends close, as in docs/abi.md, ring.h,
 * resize.c and circuit.c. The owner offers any ring at any time, the mapper may decline, and either
 * end may reset. With -DRECALL the owner writes, and takes its bytes back from a mapper that holds
 * still, as the proxy does. An end is one process, since its calls are serialised, and it polls for
 * room or bytes, since wake-ups have a model of their own.
 *
 * It asserts that every byte is right, that an end of file comes only after all of them, that no
 * ring is touched once it is gone or freed while it is mapped, that an honest end never looks like
 * a violator, and that nothing is left. An owner that waits for ever for CLOSE is an invalid
 * end state.
 *
 *   -DWRITER=OWNER or -DWRITER=MAPPER
 *   -DRECALL            every offer of the base ring is a recall
 *   -DREAD_ON           broken: the reader does not hold still for a recall
 *   -DGENERATION_FIRST  broken: circuit_ring_readable() loads the generation before `written`
 *   -DFLAG_LAST         broken: the reader looks at CIRCUIT_STREAM_FINISHED after the bytes
 *   -DFREE_AT_COMMIT    broken: the owner does not wait for RING_RELEASED
 *   -DFREE_AT_CLOSE     broken: the owner does not wait for the mapper's CLOSE
 */
#define OWNER 0
#define MAPPER 1
#define READER (1 - WRITER)

#define TOTAL 4
#define OFFERS 2
/* Ring 0 is the base ring, which stands for the control area too. */
#define BASE 0
#define RINGS 3
#define NONE RINGS
#define SIZE(ring) (1 << (ring))
#define CELL(ring, at) cells[SIZE(ring) - 1 + (at) % SIZE(ring)]

mtype = { RING_OFFER, RING_MAPPED, RING_COMMIT, RING_RELEASED, CLOSE, IDLE };
/* The value is the ring in RING_OFFER, the error in CLOSE, and otherwise `declined`. */
chan inbox[2] = [3] of { mtype, byte };

/* Byte n of the stream has the value n + 1. */
byte cells[1 + 2 + 4];
bool granted[RINGS];
bool mapped[RINGS];

/* struct circuit_direction; `written` and `consumed` are by side. */
byte position[2];
byte generation;
bool finished;

#define MAY_TOUCH(ring) (granted[ring] && (side == OWNER || mapped[ring]))

inline release(ring) {
	d_step {
		if
		:: side == MAPPER -> mapped[ring] = false
		:: else ->
			assert(!mapped[ring]);
			granted[ring] = false;
			for (i : 0 .. SIZE(ring) - 1) { CELL(ring, i) = 0 };
			i = 0
		fi
	}
}

inline release_spare() {
	if
	:: spare != BASE -> release(spare)
	:: else
	fi;
	spare = NONE
}

inline swap_rings() {
	d_step { i = area; area = spare; spare = i; i = 0 }
}

inline send(type, what) {
	atomic { assert(nfull(inbox[1 - side])); inbox[1 - side] ! type, what }
}

/* ---- The writer ---- */

#define HAS_ROOM (position[WRITER] - position[READER] < SIZE(buffer))

inline put_byte() {
	d_step {
		assert(MAY_TOUCH(buffer));
		CELL(buffer, position[WRITER]) = position[WRITER] + 1
	}
}

/* circuit_ring_move() */
inline move() {
	count = position[WRITER] - position[READER];
	moved = count <= SIZE(spare);
	if
	:: moved ->
		do
		:: d_step {
			count > 0;
			assert(MAY_TOUCH(buffer) && MAY_TOUCH(spare));
			CELL(spare, position[WRITER] - count) = CELL(buffer, position[WRITER] - count);
			count--
		}
		:: else -> break
		od;
		buffer = spare;
		generation++;
		swap_rings()
	:: else -> count = 0
	fi
}

/* transfer_take_back(). The loop in circuit_end() writes those bytes again. */
inline take_back() {
#ifdef RECALL
	if
	:: spare == BASE && !finished -> count = position[READER]; position[WRITER] = count
	:: skip /* No memory. */
	fi
#else
	skip
#endif
}

/* ---- The reader ---- */

#if defined(RECALL) && !defined(READ_ON)
#define HOLDS_STILL (step == RING_MAPPED && spare == BASE && !finished)
#else
#define HOLDS_STILL false
#endif

/* circuit_ring_readable(), into `count`. */
inline readable() {
#ifdef GENERATION_FIRST
	i = generation;
	count = position[WRITER] - position[READER];
#else
	count = position[WRITER] - position[READER];
	i = generation;
#endif
	d_step {
		if
		:: i != own_generation ->
			assert(i == own_generation + 1 && next != NONE);
			buffer = next;
			next = NONE;
			own_generation++
		:: else
		fi;
		assert(count <= SIZE(buffer));
		i = 0
	}
}

inline take_byte() {
	assert(MAY_TOUCH(buffer) && CELL(buffer, position[READER]) == position[READER] + 1);
	position[READER]++
}

/* Sets `at_end` if nothing follows the `count` bytes. */
inline look() {
#ifdef FLAG_LAST
	readable();
	at_end = finished
#else
	at_end = finished;
	readable()
#endif
}

inline read() {
	look();
	if
	:: count > 0 -> count = 0; at_end = false; take_byte()
	:: else -> assert(!at_end || position[READER] == TOTAL)
	fi
}

/* resize_follow() */
inline follow(says_moved) {
	readable();
	atomic { moved = next == NONE; next = NONE; count = 0; assert(moved == says_moved) };
	if
	:: moved -> swap_rings()
	:: else
	fi
}

/* transfer_let_go(), after the writer's CLOSE. */
inline rescue() {
	look();
	do
	:: count > 0 -> count--; take_byte()
	:: else -> break
	od;
	assert(at_end || value);
	assert(!at_end || position[READER] == TOTAL)
}

/* ---- The four steps ---- */

inline offer() {
	atomic {
		if
		:: area != 0 -> spare = 0
		:: area != 1 -> spare = 1
		:: area != 2 -> spare = 2
		fi;
		granted[spare] = true;
		next = (side == READER -> spare : NONE);
		offers++;
		step = RING_OFFER
	};
	send(RING_OFFER, spare)
}

inline on_offer() {
	atomic { assert(step == IDLE && granted[value]); spare = value; mapped[spare] = true };
	if
	:: side == WRITER -> move()
	:: side == READER -> next = spare; moved = true
	:: moved = false /* A quota, or a view. */
	fi;
	if
	:: moved -> step = RING_MAPPED
	:: else -> release_spare()
	fi;
	send(RING_MAPPED, !moved)
}

inline on_mapped() {
	assert(step == RING_OFFER);
	if
	:: side == READER -> follow(!value)
	:: side == WRITER && !value -> take_back(); move()
	:: else
	fi;
	if
	:: value -> release_spare(); step = IDLE
	:: else ->
		step = RING_COMMIT;
		send(RING_COMMIT, !moved);
#ifdef FREE_AT_COMMIT
		release_spare(); spare = BASE
#endif
	fi
}

inline on_commit() {
	assert(step == RING_MAPPED);
	if
	:: side == READER -> follow(!value)
	:: else -> assert(!value)
	fi;
	release_spare();
	step = IDLE;
	send(RING_RELEASED, false)
}

inline release_all() {
	atomic { release(2); release(1); release(BASE) }
}

proctype circuit_end(bit side) {
	/* struct circuit_ring */
	byte buffer = BASE, next = NONE, own_generation;
	/* struct circuit_half */
	byte area = BASE, spare = NONE;
	mtype step = IDLE;
	bool at_end, moved, peer_closed, error;
	byte offers, count, value, i;
	mtype type;

	do
	:: atomic { side == WRITER && position[WRITER] < TOTAL && HAS_ROOM -> put_byte() };
		position[WRITER]++
	:: atomic { side == WRITER && position[WRITER] == TOTAL && !finished -> finished = true }
	:: side == READER && !at_end && !HOLDS_STILL -> read()
	:: inbox[side] ? type, value;
		if
		:: type == RING_OFFER -> on_offer()
		:: type == RING_MAPPED -> on_mapped()
		:: type == RING_COMMIT -> on_commit()
		:: type == RING_RELEASED -> assert(step == RING_COMMIT); release_spare(); step = IDLE
		:: type == CLOSE -> peer_closed = true; break
		fi;
		type = 0; value = 0; moved = false
	:: side == OWNER && step == IDLE && offers < OFFERS -> offer()
	:: side == WRITER && finished || side == READER && at_end -> break
	:: error = true; break
	od;

	/* circuit_end() */
	if
	:: side == READER && peer_closed -> rescue()
	:: else
	fi;
	if
	:: side == MAPPER -> release_all(); send(CLOSE, error)
	:: side == OWNER && peer_closed -> release_all()
	:: else ->
		send(CLOSE, error);
#ifndef FREE_AT_CLOSE
		/* circuit_while_closing(). All else has crossed our CLOSE. */
		inbox[OWNER] ?? CLOSE, _;
#endif
		release_all()
	fi
}

init {
	atomic {
		granted[BASE] = true;
		mapped[BASE] = true;
		run circuit_end(OWNER);
		run circuit_end(MAPPER)
	};
	_nr_pr == 1;
	assert(!granted[0] && !granted[1] && !granted[2])
}
