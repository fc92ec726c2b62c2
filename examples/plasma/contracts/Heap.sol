// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

/// A priority queue whose first element is its smallest.
library Heap {
    function insert(uint256[] storage heap, uint256 value) internal {
        uint256 hole = heap.length;
        heap.push();
        for (; hole > 0 && heap[(hole - 1) / 2] > value; hole = (hole - 1) / 2) heap[hole] = heap[(hole - 1) / 2];
        heap[hole] = value;
    }

    function removeFirst(uint256[] storage heap) internal {
        uint256 size = heap.length - 1;
        uint256 value = heap[size];
        heap.pop();
        if (size == 0) return;
        uint256 hole;
        for (uint256 child = 1; child < size; child = 2 * hole + 1) {
            if (child + 1 < size && heap[child + 1] < heap[child]) child++;
            if (value <= heap[child]) break;
            heap[hole] = heap[child];
            hole = child;
        }
        heap[hole] = value;
    }
}
