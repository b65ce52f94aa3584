// SPDX-License-Identifier: GPL-2.0-or-later
/* tcp and tcp6 have the format of their namesakes in /proc/net, so that ss can read them. */
#include <linux/proc_fs.h>
#include <linux/seq_file.h>

#include "address.h"
#include "config.h"
#include "proc.h"
#include "stats.h"
#include "stream.h"
#include "transfer.h"

static struct proc_dir_entry *folder;

static void *streams_start(struct seq_file *file, loff_t *position)
{
	mutex_lock(&stream_list_mutex);
	return seq_list_start_head(&stream_list, *position);
}

static void *streams_next(struct seq_file *file, void *node, loff_t *position)
{
	return seq_list_next(node, &stream_list, position);
}

static void streams_stop(struct seq_file *file, void *node)
{
	mutex_unlock(&stream_list_mutex);
}

static void streams_show_endpoint(struct seq_file *file, int family,
				  const struct circuit_endpoint *endpoint)
{
	const struct in6_addr address = endpoint_ipv6(endpoint);
	int word;

	for (word = family == AF_INET ? 3 : 0; word < 4; word++)
		seq_printf(file, "%08X", (__force u32)address.s6_addr32[word]);
	seq_printf(file, ":%04X ", endpoint->port);
}

static int streams_show(struct seq_file *file, void *node)
{
	const int family = (long)pde_data(file_inode(file->file));
	struct stream *stream = list_entry(node, struct stream, node);
	struct inode *inode;
	u32 unread, undelivered;
	int state;

	if (node == &stream_list) {
		seq_puts(
			file,
			"  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode\n");
		return 0;
	}
	if (stream->sk->sk_family != family)
		return SEQ_SKIP;
	inode = SOCK_INODE(stream->sk->sk_socket);
	spin_lock_bh(&stream->circuit.lock);
	state = stream_state(stream);
	unread = transfer_available_hint(&stream->circuit);
	undelivered = transfer_undelivered(&stream->circuit);
	spin_unlock_bh(&stream->circuit.lock);
	seq_printf(file, "%4lld: ", file->index);
	streams_show_endpoint(file, family, &stream->circuit.local);
	streams_show_endpoint(file, family, &stream->circuit.remote);
	seq_printf(file, "%02X %08X:%08X 00:00000000 00000000 %5u 0 %lu 1 0 0 0 0 0 -1\n", state,
		   undelivered, unread, from_kuid_munged(seq_user_ns(file), inode->i_uid),
		   inode->i_ino);
	return 0;
}

int proc_init(void)
{
	static const struct seq_operations streams = {
		.start = streams_start,
		.next = streams_next,
		.stop = streams_stop,
		.show = streams_show,
	};

	folder = proc_mkdir("circuit", init_net.proc_net);
	if (folder && proc_create_single("stats", 0444, folder, stat_show) &&
	    proc_create_single("config", 0444, folder, config_show) &&
	    proc_create_seq_data("tcp", 0444, folder, &streams, (void *)AF_INET) &&
	    proc_create_seq_data("tcp6", 0444, folder, &streams, (void *)AF_INET6))
		return 0;
	proc_exit();
	return -ENOMEM;
}

void proc_exit(void)
{
	proc_remove(folder);
}
