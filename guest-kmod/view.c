// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>
#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>

#include "hook.h"
#include "link.h"
#include "resize.h"
#include "sizing.h"
#include "stats.h"
#include "stream.h"
#include "transfer.h"
#include "view.h"
#include "view_memory.h"
#include "view_udp.h"

#define VIEW_LEAST_PAGES (CIRCUIT_VIEW_LEAST_RING / CIRCUIT_PAGE_SIZE)
/* An owner ignores a request that crosses a move of its own. */
#define VIEW_ASK_INTERVAL (HZ / 4)
/* After this long, rings that are smaller than we would like will do. */
#define VIEW_MODESTY_DELAY HZ
#define VIEW_PATIENCE (5 * HZ)

/* Of one peer's large rings, which views keep from shrinking. The rest is for other sockets. */
#define VIEW_PAGES_PER_LINK (AREA_GROWTH_PER_DOMAIN / 4 * 3)

/* Of all views, since each may come to hold a private copy of every page. */
static atomic_long_t view_pages;
/* Of those that never share. They cost their user no circuit, so they must not crowd those out. */
static atomic_long_t private_view_pages;

struct view {
	unsigned int pages;
	struct mutex attach_mutex;
	struct circuit *circuit; /* With a reference. Set once. */
	struct view_memory memory;
};

/* A view's rings never shrink, so it does not ask for the very largest. */
static unsigned int view_wanted_pages(void)
{
	return min(sizing_largest_pages(), CIRCUIT_RING_MAX_PAGES / 2);
}

static bool view_affords(const struct circuit *circuit, unsigned int pages)
{
	if (atomic_long_read(&view_pages) + pages <= totalram_pages() / 4 &&
	    atomic_read(&circuit->link->viewed_pages) + pages <= VIEW_PAGES_PER_LINK)
		return true;
	stat_limit_reached("mapped sockets");
	return false;
}

static void view_detach(struct view *view, struct circuit *circuit)
{
	transfer_end_view(circuit);
	atomic_sub(view->pages, &circuit->link->viewed_pages);
}

/* Under the circuit's mutex. Returns -EAGAIN while there is reason to wait. */
static int view_try_attach(struct view *view, struct circuit *circuit, unsigned int pages,
			   unsigned long *ask_after)
{
	int error;

	if (circuit_has_ended(circuit) || circuit->peer_closed || READ_ONCE(circuit->orphan))
		return circuit->connected ? -ENOTCONN : -(circuit->error ?: ENOTCONN);
	if (circuit->view)
		return -EBUSY;
	if (circuit->state != CIRCUIT_OPEN)
		return -EAGAIN;
	if (!view_affords(circuit, 2 * pages))
		return -ENOBUFS;
	if (!resize_both_settled(circuit, pages)) {
		if (time_after_eq(jiffies, *ask_after)) {
			*ask_after = jiffies + VIEW_ASK_INTERVAL;
			resize_both(circuit, view_wanted_pages());
		}
		return -EAGAIN;
	}
	if (!transfer_begin_view(circuit, view, view_memory_status(&view->memory)))
		return -EAGAIN;
	error = view_memory_attach(&view->memory, circuit->base, circuit->tx.area,
				   circuit->rx.area);
	if (error) {
		transfer_end_view(circuit);
		return error;
	}
	view->pages = circuit->tx.area->count + circuit->rx.area->count;
	atomic_add(view->pages, &circuit->link->viewed_pages);
	atomic_long_add(view->pages, &view_pages);
	return 0;
}

/* The rings grow in the circuit's service, which this leaves room for. */
static int view_attach_when_ready(struct view *view, struct circuit *circuit)
{
	const unsigned int pages = view_wanted_pages();
	const unsigned long began = jiffies;
	unsigned long ask_after = began;

	if (pages < VIEW_LEAST_PAGES)
		return -ENOBUFS;
	for (;;) {
		const bool modest = time_after(jiffies, began + VIEW_MODESTY_DELAY);
		int error;

		if (mutex_lock_interruptible(&circuit->mutex))
			return -ERESTARTSYS;
		error = view_try_attach(view, circuit, modest ? VIEW_LEAST_PAGES : pages,
					&ask_after);
		mutex_unlock(&circuit->mutex);
		if (error != -EAGAIN)
			return error;
		if (time_after(jiffies, began + VIEW_PATIENCE))
			return -ENOBUFS;
		if (msleep_interruptible(1))
			return -ERESTARTSYS;
	}
}

/* As a view that has ended: the library uses its rings as buffers for the socket's own calls. */
static int view_attach_private(struct view *view, struct circuit_view_request *answer)
{
	int error;

	if (atomic_long_read(&private_view_pages) + 2 * VIEW_LEAST_PAGES > totalram_pages() / 8) {
		stat_limit_reached("mapped sockets");
		return -ENOBUFS;
	}
	error = view_memory_attach_private(&view->memory, VIEW_LEAST_PAGES);
	if (error)
		return error;
	view->pages = 2 * VIEW_LEAST_PAGES;
	atomic_long_add(view->pages, &private_view_pages);
	answer->send_size = answer->receive_size = CIRCUIT_VIEW_LEAST_RING;
	answer->datagrams = true;
	return 0;
}

/* With a reference. */
static struct circuit *view_find_circuit(struct socket *sock, struct circuit_view_request *answer)
{
	struct stream *stream;

	if (!hook_owns(sock))
		return view_udp_circuit(sock, &answer->header);
	stream = stream_get(sock);
	return stream ? &stream->circuit : ERR_PTR(-EOPNOTSUPP);
}

static int view_attach(struct view *view, struct socket *sock, struct circuit_view_request *answer)
{
	struct circuit *circuit = view_find_circuit(sock, answer);
	int error;

	if (IS_ERR(circuit))
		return PTR_ERR(circuit);
	if (!circuit)
		return view_attach_private(view, answer);
	error = view_attach_when_ready(view, circuit);
	if (error) {
		circuit_put(circuit);
		return error;
	}
	/* Pairs with view_ring(). */
	smp_store_release(&view->circuit, circuit);
	/* From here on the service must look for itself at what has been written. */
	circuit_schedule(circuit);
	stat_add(sockets_mapped, 1);
	answer->send_size = view->memory.counts[VIEW_SEND] * CIRCUIT_PAGE_SIZE;
	answer->receive_size = view->memory.counts[VIEW_RECEIVE] * CIRCUIT_PAGE_SIZE;
	answer->side = circuit->side;
	answer->datagrams = circuit->protocol == IPPROTO_UDP;
	answer->outside = circuit->outside;
	return 0;
}

static int view_on_attach(struct view *view, struct circuit_view_request __user *request)
{
	struct circuit_view_request answer = {};
	struct socket *sock;
	int error;

	if (get_user(answer.socket, &request->socket))
		return -EFAULT;
	sock = sockfd_lookup(answer.socket, &error);
	if (!sock)
		return error;
	error = -ERESTARTSYS;
	if (!mutex_lock_interruptible(&view->attach_mutex)) {
		error = view->pages ? -EBUSY : view_attach(view, sock, &answer);
		mutex_unlock(&view->attach_mutex);
	}
	sockfd_put(sock);
	return error ?: copy_to_user(request, &answer, sizeof(answer)) ? -EFAULT : 0;
}

void view_count(struct circuit *circuit)
{
	if (!READ_ONCE(circuit->view) || !mutex_trylock(&circuit->mutex))
		return;
	spin_lock_bh(&circuit->lock);
	transfer_catch_up(circuit);
	spin_unlock_bh(&circuit->lock);
	mutex_unlock(&circuit->mutex);
}

static int view_ring(struct view *view)
{
	/* Pairs with view_attach(). */
	struct circuit *circuit = smp_load_acquire(&view->circuit);

	if (!circuit)
		return -ENOTCONN;
	if (!READ_ONCE(view->memory.ended)) {
		link_ring(circuit->link, circuit->peer_bell);
		view_count(circuit);
	} else if (mutex_lock_killable(&circuit->mutex)) {
		return -EINTR;
	} else {
		mutex_unlock(&circuit->mutex);
	}
	return 0;
}

static long view_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	switch (command) {
	case CIRCUIT_VIEW_ATTACH:
		return view_on_attach(file->private_data, (void __user *)argument);
	case CIRCUIT_VIEW_RING:
		return view_ring(file->private_data);
	default:
		return -ENOTTY;
	}
}

void view_end(struct circuit *circuit)
{
	if (!circuit->view)
		return;
	view_memory_end(&circuit->view->memory, !circuit->side);
	view_detach(circuit->view, circuit);
}

static int view_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct view *view = file->private_data;

	return view_memory_map(&view->memory, vma);
}

static int view_open(struct inode *inode, struct file *file)
{
	struct view *view = kzalloc(sizeof(*view), GFP_KERNEL_ACCOUNT);

	if (!view || view_memory_init(&view->memory, file)) {
		kfree(view);
		return -ENOMEM;
	}
	mutex_init(&view->attach_mutex);
	file->private_data = view;
	return nonseekable_open(inode, file);
}

/* A mapping holds the file, so none is left. */
static int view_release(struct inode *inode, struct file *file)
{
	struct view *view = file->private_data;
	struct circuit *circuit = view->circuit;

	if (circuit) {
		mutex_lock(&circuit->mutex);
		if (circuit->view == view)
			view_detach(view, circuit);
		mutex_unlock(&circuit->mutex);
		circuit_schedule(circuit);
		circuit_put(circuit);
	}
	view_memory_free(&view->memory);
	atomic_long_sub(view->pages, circuit ? &view_pages : &private_view_pages);
	kfree(view);
	return 0;
}

static const struct file_operations view_operations = {
	.owner = THIS_MODULE,
	.open = view_open,
	.release = view_release,
	.mmap = view_mmap,
	.unlocked_ioctl = view_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

/* Anyone may open it: it gives nothing that the socket and the caller's rights do not. */
static struct miscdevice view_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "circuit",
	.fops = &view_operations,
	.mode = 0666,
};

int view_init(void)
{
	return misc_register(&view_device);
}

void view_exit(void)
{
	misc_deregister(&view_device);
}
